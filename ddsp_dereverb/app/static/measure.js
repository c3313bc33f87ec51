// The Measure tab: one button, or an upload, and then the verdict.

import { list, make, say } from "./elements.js";
import { send } from "./files.js";
import { openMicrophone, recordSweep } from "./recorder.js";

export function start({ settings, part, guarded, ask, recall, remember, offerRoom }) {
  let stopper = null;

  function show(view) {
    for (const name of ["ready", "running", "result"]) part(name).hidden = name !== view;
    part("chooser").disabled = view === "running";
  }

  function showWork(title, recording) {
    say(part("problems"), []);
    show("running");
    part("doing").textContent = title;
    part("bar").removeAttribute("value");
    part("cancel").hidden = part("level-row").hidden = !recording;
  }

  /** Browsers name the microphones only once one has been allowed. */
  async function listMicrophones() {
    const chosen = part("microphone").value;
    const named = (await navigator.mediaDevices.enumerateDevices()).filter(
      ({ kind, label, deviceId }) => kind === "audioinput" && label && deviceId !== "default");
    const options = named.map(({ label, deviceId }) => make("option", { value: deviceId, selected: deviceId === chosen }, label));
    part("microphone").replaceChildren(part("microphone").firstElementChild, ...options);
  }

  async function judge(file, here, kept = []) {
    showWork("Working out the room…", false);
    const room = await ask("judge_room", { path: await send(file), here });
    if (kept.length) {
      room.verdict = "bad";
      room.advice.unshift(`This browser kept its ${kept.join(" and ")} on. Use another, or record the sweep elsewhere and upload it.`);
    }
    remember("measured", { room, name: file.name });
    if (room.verdict !== "bad") offerRoom(room);
    rest();
  }

  /** The view between measurements: the latest verdict, if there is one. */
  function rest() {
    if (!recall("measured")) return show("ready");
    const { room, name } = recall("measured");
    const usable = room.verdict !== "bad";
    Object.assign(part("verdict"), { className: room.verdict, textContent: settings.verdicts[room.verdict] });
    part("ring").hidden = !(usable && room.t60);
    part("t60").textContent = `${room.t60?.toFixed(2)} s`;
    part("place").textContent = `is how long this room rings (its T60), as ${room.place} does.`;
    list(part("advice"), room.advice);
    part("use").hidden = part("save").hidden = !usable;
    part("again").classList.toggle("primary", !usable);
    Object.assign(part("save"), { href: room.address, download: name.replace(/(\.[^.]*)?$/, ".room") });
    show("result");
  }

  async function measure() {
    stopper = new AbortController();
    showWork("Waiting for the microphone…", true);
    const { file, kept } = await recordSweep(settings.sweep, part("microphone").value, stopper.signal, (heard, seconds, peak) => {
      part("doing").textContent = `Keep quiet for ${Math.ceil(seconds - heard)} s`;
      part("bar").value = heard / seconds;
      part("level").value = 20 * Math.log10(peak + 1e-6);
    });
    await listMicrophones();
    await judge(file, true, kept);
  }

  part("measure").onclick = part("again").onclick = guarded(measure, rest);
  part("cancel").onclick = () => {
    stopper.abort();
    rest();
  };
  part("chooser").onchange = guarded(async () => {
    const [file] = part("chooser").files;
    part("chooser").value = "";
    if (file) await judge(file, false);
  }, rest);
  part("microphone").onfocus = guarded(async () => {
    if (part("microphone").length > 1) return;
    (await openMicrophone()).getTracks().forEach((track) => track.stop());
    await listMicrophones();
  });
  part("use").onclick = () => {
    // Another room may have been dropped on the Clean tab since.
    offerRoom(recall("measured").room);
    document.getElementById("clean-tab-button").click();
  };
  part("sweep").href = settings.sweep;
  navigator.mediaDevices.addEventListener("devicechange", listMicrophones);
  listMicrophones();
  rest();
}
