import { clock, make } from "./elements.js";

/** Plays all versions of a stretch in step, and lets one be heard, so a switch loses no sample. */
export class Player {
  constructor({ element, part }, onMove) {
    Object.assign(this, { element, part });
    this.buffers = [];
    this.voices = [];
    this.offset = 0;
    this.chosen = 1;
    this.part("play").onclick = () => (this.voices.length ? this.stop() : this.play());
    this.part("place").onchange = () => onMove(Number(this.part("place").value));
    this.part("place").oninput = () => this.showPlace();
    this.part("screen").onclick = (event) => {
      const box = this.part("screen").getBoundingClientRect();
      this.seek((this.seconds * (event.clientX - box.left)) / box.width);
    };
  }

  get seconds() {
    return this.buffers[0]?.duration ?? 0;
  }

  get position() {
    const played = this.voices.length ? Math.max(this.context.currentTime - this.began, 0) : 0;
    return (this.offset + played) % this.seconds || 0;
  }

  clear() {
    this.stop();
    this.buffers = [];
    this.part("play").disabled = true;
    this.part("pictures").replaceChildren();
    this.part("time").textContent = "Loading…";
  }

  async fetch(stretch) {
    this.context ??= new AudioContext();
    const decode = async ({ sound }) => this.context.decodeAudioData(await (await fetch(sound)).arrayBuffer());
    return Promise.all(stretch.versions.map(decode));
  }

  load(stretch, buffers) {
    const wasPlaying = this.voices.length > 0;
    this.stop();
    Object.assign(this, { stretch, buffers, offset: 0 });
    this.pictures = stretch.versions.map(({ label, picture }) =>
      make("img", { src: picture, alt: `Spectrogram: ${label}` }));
    const marks = Object.entries(stretch.marks).filter(([, height]) => height > 0.04 && height < 0.96);
    this.part("pictures").replaceChildren(
      ...this.pictures,
      ...marks.map(([label, height]) => make("span", { style: `bottom: ${100 * height}%` }, label)),
    );
    this.part("versions").replaceChildren(...stretch.versions.map(({ label }, index) => {
      const choice = { type: "radio", name: "version", className: "unseen", checked: index === this.chosen };
      return make("label", {}, make("input", { ...choice, onchange: () => this.choose(index) }), label);
    }));
    Object.assign(this.part("place"), { max: stretch.latest, value: stretch.start });
    this.part("moving").hidden = stretch.latest < 1;
    this.part("play").disabled = false;
    this.showPlace();
    this.choose(this.chosen);
    wasPlaying ? this.play() : this.draw();
  }

  showPlace() {
    const start = Number(this.part("place").value);
    this.part("span").textContent = `${clock(start)} to ${clock(start + this.seconds + 0.01)} of ${clock(this.stretch.total)}`;
  }

  choose(index) {
    this.chosen = index;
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
    const wasPlaying = this.voices.length > 0;
    this.stop();
    this.offset = seconds;
    wasPlaying ? this.play() : this.draw();
  }

  draw() {
    // Another tab has been opened, which may be about to measure the room.
    if (!this.element.getClientRects().length) this.stop();
    this.part("cursor").style.left = `${(100 * this.position) / this.seconds}%`;
    this.part("time").textContent = clock(this.stretch.start + this.position);
  }
}
