import { clock, make } from "./elements.js";

/** Plays all versions of a stretch in step, and lets one be heard, so a switch loses no sample. */
export class Player {
  constructor({ isShown, part }) {
    Object.assign(this, { isShown, part });
    this.buffers = [];
    this.voices = [];
    this.offset = 0;
    this.chosen = 1;
    this.part("play").onclick = () => (this.isPlaying ? this.stop() : this.buffers.length && this.play());
    this.part("screen").onclick = (event) => {
      const box = this.part("screen").getBoundingClientRect();
      this.seek((this.seconds * (event.clientX - box.left)) / box.width);
    };
  }

  get isPlaying() {
    return this.voices.length > 0;
  }

  get seconds() {
    return this.buffers[0]?.duration ?? 0;
  }

  get position() {
    const played = this.isPlaying ? Math.max(this.context.currentTime - this.began, 0) : 0;
    return (this.offset + played) % this.seconds || 0;
  }

  clear() {
    this.stop();
    Object.assign(this, { stretch: null, buffers: [], chosen: 1 });
    this.part("play").ariaDisabled = true; // unlike `disabled`, this keeps the focus
    this.part("pictures").replaceChildren();
    this.part("time").textContent = "Loading…";
  }

  async fetch(stretch) {
    this.context ??= new AudioContext();
    const decode = async ({ sound }) => this.context.decodeAudioData(await (await fetch(sound)).arrayBuffer());
    return Promise.all(stretch.versions.map(decode));
  }

  /** A new result of the same passage goes on from the same instant, and is the one that is heard. */
  load(stretch, buffers, isRenewed) {
    const wasPlaying = this.isPlaying;
    this.stop();
    Object.assign(this, { stretch, buffers }, isRenewed ? { chosen: 1 } : { offset: 0 });
    this.pictures = stretch.versions.map(({ label, picture }) =>
      make("img", { src: picture, alt: `Spectrogram: ${label}` }));
    const marks = Object.entries(stretch.marks).filter(([, height]) => height > 0.04 && height < 0.96);
    this.part("pictures").replaceChildren(
      ...this.pictures,
      ...marks.map(([label, height]) => make("span", { style: `bottom: ${100 * height}%` }, label)),
    );
    if (!this.part("versions").children.length) {
      this.part("versions").append(...stretch.versions.map(({ label }, index) => {
        const choice = { type: "radio", name: "version", className: "unseen", onchange: () => this.choose(index) };
        return make("label", {}, make("input", choice), label);
      }));
    }
    this.part("play").ariaDisabled = false;
    this.choose(this.chosen);
    wasPlaying ? this.play() : this.draw();
  }

  choose(index) {
    this.chosen = index;
    this.part("versions").children[index].control.checked = true;
    this.pictures.forEach((picture, at) => (picture.hidden = at !== index));
    // A few milliseconds of fade keep the switch from clicking.
    this.voices.forEach(({ level }, at) =>
      level.gain.setTargetAtTime(Number(at === index), this.context.currentTime, 0.004));
  }

  play() {
    this.context.resume();
    this.began = this.context.currentTime + 0.05;
    this.voices = this.buffers.map((buffer, index) => {
      const source = new AudioBufferSourceNode(this.context, { buffer, loop: true });
      const level = new GainNode(this.context, { gain: Number(index === this.chosen) });
      source.connect(level).connect(this.context.destination);
      source.start(this.began, this.offset);
      return { source, level };
    });
    this.timer = setInterval(() => this.draw(), 30);
    this.part("play").textContent = "Pause";
  }

  stop() {
    this.offset = this.position;
    this.voices.forEach(({ source }) => source.stop());
    this.voices = [];
    clearInterval(this.timer);
    this.part("play").textContent = "Play";
  }

  seek(seconds) {
    if (!this.buffers.length) return;
    const wasPlaying = this.isPlaying;
    this.stop();
    this.offset = seconds;
    wasPlaying ? this.play() : this.draw();
  }

  draw() {
    // Another tab has been opened, which may be about to measure the room.
    if (!this.isShown()) this.stop();
    this.part("cursor").style.left = `${(100 * this.position) / this.seconds}%`;
    this.part("time").textContent = clock(this.stretch.start + this.position);
  }
}
