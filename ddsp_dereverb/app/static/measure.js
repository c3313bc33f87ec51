// The Measure tab: one button, or an upload, and then the verdict.

import { make, moment, write } from "./elements.js";
import { acceptChosen, acceptDropped, onlyOne, send } from "./files.js";
import { openMicrophone, recordSweep } from "./recorder.js";

export function start(page) {
  const { settings, address, part, hush, guarded, act, redraw, fill, fillList } = page;
  // What this window is doing: its `title`, and while it records, a `stopper`.
  let work = null;

  const useRoom = guarded((room) => act("use_room", { room }));
  const removeRoom = guarded(({ id, name }) => confirm(`Remove ${name}? Save it first if you want to keep it.`) && act("remove_room", { room: id }));

  function choice(room, ...words) {
    const radio = make("input", { id: `room-${room?.id ?? "none"}`, type: "radio", name: "room", disabled: room?.verdict === "bad", onchange: () => useRoom(room?.id ?? null) });
    return make("label", {}, radio, make("span", {}, ...words));
  }

  function roomRow(room) {
    const { id, name, t60, verdict, advice, measured } = room;
    const about = [t60 && `${t60.toFixed(2)} s`, settings.verdicts[verdict], measured && moment(measured), ...advice].filter(Boolean);
    return make("div", { className: "row" },
      choice(room, make("b", {}, name), make("span", { className: "faint" }, about.join(" · "))),
      make("a", { className: "button small", href: address(`${id}/${name}`), download: name }, "Save"),
      make("button", { className: "button small", onclick: () => removeRoom(room) }, "Remove"));
  }

  function drawRooms({ latest, rooms, chosen }) {
    const used = rooms.find(({ id }) => id === chosen), isOther = latest && latest.verdict !== "bad" && latest.id !== chosen;
    part("usable").hidden = !rooms.length;
    part("use").hidden = !used;
    write(part("use"), `Clean with ${latest && latest.id !== chosen ? used?.name : "this room"}`);
    write(part("room-name"), `Clean uses ${used?.name ?? "no measured room"}${isOther ? `, and not ${latest.name}. Choose below.` : "."}`);
    fill("rooms", rooms, () => [...rooms.map(roomRow), make("div", { className: "row" }, choice(null, "Clean without a measured room"))]);
    part(`room-${chosen ?? "none"}`).checked = true;
  }

  function draw(state) {
    const { latest } = state;
    const view = work ? "running" : latest ? "result" : "ready", failed = latest?.verdict === "bad";
    for (const name of ["ready", "running", "result"]) part(name).hidden = name !== view;
    part("cancel").hidden = part("level-row").hidden = !work?.stopper;
    write(part("doing"), work?.title ?? "");
    drawRooms(state);
    if (!latest) return;
    part("verdict").className = `landing ${latest.verdict}`;
    write(part("verdict"), settings.verdicts[latest.verdict]);
    write(part("judged"), latest.name);
    part("ring").hidden = failed;
    write(part("t60"), `${latest.t60?.toFixed(2)} s`);
    write(part("place"), `is how long this room rings (its T60), as ${latest.place} does.`);
    fillList("advice", latest.advice);
    part("again").classList.toggle("primary", failed);
  }

  function show(doing) {
    work = doing;
    part("bar").removeAttribute("value");
    redraw();
  }

  /** Browsers name the microphones only once one has been allowed. */
  async function listMicrophones() {
    const chosen = part("microphone").value;
    const named = (await navigator.mediaDevices.enumerateDevices()).filter(
      ({ kind, label, deviceId }) => kind === "audioinput" && label && deviceId !== "default");
    const options = named.map(({ label, deviceId }) => make("option", { value: deviceId, selected: deviceId === chosen }, label));
    part("microphone").replaceChildren(part("microphone").firstElementChild, ...options);
  }

  async function record() {
    const stopper = new AbortController();
    show({ title: "Waiting for the microphone…", stopper });
    const recorded = await recordSweep(address("sweep.wav"), part("microphone").value, stopper.signal, (heard, seconds, peak) => {
      write(part("doing"), (work.title = `Keep quiet for ${Math.ceil(seconds - heard)} s`));
      part("bar").value = heard / seconds;
      part("level").value = 20 * Math.log10(peak + 1e-6);
    });
    await listMicrophones();
    return { ...recorded, here: true };
  }

  /** `obtain` gives the `file`, and what else is known of it. */
  async function measure(obtain) {
    if (work) throw new Error("A measurement is under way; wait for it or cancel it, and then try again.");
    hush();
    try {
      const { file, ...known } = await obtain();
      show({ title: "Working out the room…" });
      part("measuring").scrollIntoView({ block: "nearest" });
      await send(page, file, known);
      await act("look");
    } finally {
      show(null);
      part("measuring").scrollIntoView({ block: "nearest" });
    }
  }

  const receive = (files) => measure(() => ({ file: onlyOne(files) }));
  acceptChosen(page, part("chooser"), receive);
  acceptDropped(page, receive);
  part("measure").onclick = part("again").onclick = guarded(() => measure(record));
  part("cancel").onclick = () => work.stopper.abort();
  part("microphone").onfocus = guarded(async () => {
    if (part("microphone").length > 1) return;
    (await openMicrophone()).getTracks().forEach((track) => track.stop());
    await listMicrophones();
  });
  part("use").onclick = () => {
    const tab = document.getElementById("clean-tab-button");
    tab.click();
    tab.focus();
  };
  part("sweep").href = address("sweep.wav");
  navigator.mediaDevices.addEventListener("devicechange", listMicrophones);
  listMicrophones();
  page.watch(draw, () => work);
}
