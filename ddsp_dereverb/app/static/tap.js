// Hands the microphone's samples to the page. It runs on the audio thread, so a busy page loses none.

registerProcessor("tap", class extends AudioWorkletProcessor {
  process([channels]) {
    this.port.postMessage([0, 1].map((side) => channels[side] ?? new Float32Array(128)));
    return true;
  }
});
