import { fetched } from "./connection.js";

// Each of these would change the room's sound as it is measured.
const PROCESSING = { autoGainControl: "gain control", echoCancellation: "echo cancelling", noiseSuppression: "noise reduction" };
// Beyond the silence at the sweep's end, for the delay of wireless loudspeakers.
const EXTRA_SECONDS = 0.7;
const PROGRESS_SECONDS = 0.1;
// Pieces of about 10 ms that may wait while the page is busy: more than a whole sweep.
const MOST_WAITING = 10_000;
const REFUSALS = {
  NotAllowedError: "The browser may not use the microphone. Allow it beside the address, and try again.",
  NotFoundError: "No microphone was found. Plug one in, and try again.",
  NotReadableError: "The microphone is in use. Close the program that has it, and try again.",
  OverconstrainedError: "That microphone is gone. Choose another, and try again.",
};

export async function openMicrophone(deviceId) {
  const audio = Object.fromEntries(Object.keys(PROCESSING).map((name) => [name, false]));
  try {
    return await navigator.mediaDevices.getUserMedia({ audio: { ...audio, ...(deviceId && { deviceId: { exact: deviceId } }) } });
  } catch (error) {
    throw new Error(REFUSALS[error.name] ?? `The microphone could not be opened: ${error.message}`);
  }
}

/**
 * Gives `take` both sides of each piece that the microphone hears, and their rate, until the track ends.
 * An AudioContext runs on the loudspeaker's clock, and Chromium's puts in silence whenever the microphone is
 * a moment late, which spoils the sweep. So that way serves only browsers that have no other.
 */
async function listen(track, context, take) {
  if (!window.MediaStreamTrackProcessor) {
    const tap = new AudioWorkletNode(context, "tap", { channelCount: 2, channelCountMode: "explicit", channelInterpretation: "discrete" });
    tap.port.onmessage = ({ data }) => take(data, context.sampleRate);
    context.createMediaStreamSource(new MediaStream([track])).connect(tap).connect(context.destination);
    return;
  }
  const reader = new MediaStreamTrackProcessor({ track, maxBufferSize: MOST_WAITING }).readable.getReader();
  for (let piece; (piece = (await reader.read()).value); piece.close()) {
    const sides = [0, 1].map(() => new Float32Array(piece.numberOfFrames));
    sides.slice(0, piece.numberOfChannels).forEach((side, planeIndex) => piece.copyTo(side, { planeIndex, format: "f32-planar" }));
    take(sides, piece.sampleRate);
  }
}

/** The sum of two microphones would be the profile of neither. */
function louderSide(pieces) {
  const [left, right] = [0, 1].map((side) => pieces.map((pair) => pair[side]));
  const energy = (side) => side.reduce((total, piece) => piece.reduce((sum, x) => sum + x * x, total), 0);
  return energy(right) > energy(left) ? right : left;
}

/** Mono, in 32-bit float. */
function asWave(pieces, rate) {
  const bytes = pieces.reduce((sum, piece) => sum + piece.byteLength, 0);
  const [long, short] = [Uint32Array, Uint16Array].map((kind) => (...values) => kind.of(...values));
  const format = [long(16), short(3, 1), long(rate, 4 * rate), short(4, 32)];
  return new File(["RIFF", long(36 + bytes), "WAVEfmt ", ...format, "data", long(bytes), ...pieces], "measured.wav");
}

/** Plays the sweep and records. Gives the file, and any processing that stayed on. */
export async function recordSweep(address, deviceId, signal, onProgress) {
  const context = new AudioContext({ latencyHint: "playback" });
  // A browser's prompt cannot be closed from here, so Cancel does not wait for its answer.
  const cancelled = new Promise((_, reject) => signal.addEventListener("abort", () => reject(signal.reason)));
  const unlessCancelled = (work) => Promise.race([work, cancelled]);
  let opening;
  try {
    const buffer = await context.decodeAudioData(await unlessCancelled(fetched(address, "arrayBuffer")));
    await context.audioWorklet.addModule("static/tap.js");
    await context.resume();
    signal.throwIfAborted();
    const stream = await unlessCancelled((opening = openMicrophone(deviceId)));
    const [track] = stream.getAudioTracks();
    const kept = Object.keys(PROCESSING).filter((name) => track.getSettings()[name]).map((name) => PROCESSING[name]);
    const sweep = new AudioBufferSourceNode(context, { buffer });
    sweep.connect(context.destination);
    const [pieces, seconds] = [[], buffer.duration + EXTRA_SECONDS];
    let heard = 0, told = 0, peak = 0;
    const rate = await unlessCancelled(new Promise((resolve, reject) => {
      track.onended = () => reject(new Error("The microphone was unplugged. Plug it in, and try again."));
      listen(track, context, (sides, rate) => {
        if (signal.aborted || heard >= seconds) return;
        // A microphone can be slow to wake, and must not miss the start.
        if (pieces.push(sides) === 1) sweep.start();
        heard += sides[0].length / rate;
        for (const side of sides) peak = side.reduce((most, x) => Math.max(most, Math.abs(x)), peak);
        if (heard >= seconds) return resolve(rate);
        if (heard < told + PROGRESS_SECONDS) return;
        onProgress(heard, seconds, peak);
        [told, peak] = [heard, 0];
      }).catch(reject);
    }));
    return { file: asWave(louderSide(pieces), rate), kept };
  } finally {
    opening?.then((stream) => stream.getTracks().forEach((track) => track.stop()), () => {});
    context.close();
  }
}
