// From dropped files to results: the three views of the Clean and Separate tabs.

import { clock, list, make, say } from "./elements.js";
import { acceptFiles, send } from "./files.js";
import { Player } from "./player.js";

// Decibels at each stop of a slider. null is as far as it can be.
const STOPS = { room: [0, 3, 6, 9, 12, 18, 24, null], noise: [0, 3, 6, 12, 18, 24, 30, 40] };

const count = (takes) => (takes.length === 1 ? takes[0].name : `${takes.length} files`);
const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

function pace({ cancelled, waiting, done, total, left }) {
  if (cancelled) return "Stopping…";
  if (!total) return waiting ? "Waiting for another job to end…" : "Starting…";
  const time = left < 90 ? `${Math.round(left)} s` : `${Math.round(left / 60)} min`;
  const rest = left === null ? "working out the time left" : left < 3 ? "nearly there" : `about ${time} left`;
  return `${clock(done)} of ${clock(total)} done, ${rest}`;
}

/** Called once for each of the two tabs, which share no state. */
export function start(page) {
  const { settings, part, tell, guarded, ask, recall, remember, offerRoom } = page;
  const cleans = settings.verb === "Clean";
  const player = new Player(page, guarded(listen));
  // `takes` has each upload with its latest result, so a run that fails or is cancelled loses nothing.
  // `running` is the one in work, which has the first of them.
  const kept = recall(settings.verb) ?? { takes: [], running: null, room: 7, noise: 6, useRoom: true };
  const keep = (changes) => remember(settings.verb, Object.assign(kept, changes));
  // `turn` counts requests for sound, so that a late answer is dropped.
  let shown = null, turn = 0, busy = false, cancel = () => {};

  const finished = () => kept.takes.filter((take) => take.result);

  function show(view) {
    for (const name of ["drop", "working", "results"]) part(name).hidden = name !== view;
    busy = view === "working";
    part("controls").hidden = !cleans || busy;
    view === "results" ? part("again").before(part("controls")) : part("bench").append(part("controls"));
    turn += 1;
    player.clear();
  }

  function showProgress(title, share, words) {
    if (!busy) show("working");
    part("doing").textContent = title;
    share ? (part("bar").value = share) : part("bar").removeAttribute("value");
    part("pace").textContent = words;
  }

  function showRoom() {
    const room = recall("room");
    part("measured").hidden = !room;
    part("use-room").checked = kept.useRoom;
    part("room-name").textContent = `Use the measured room (${room?.t60.toFixed(2)} s)`;
  }

  async function takeRoom(file) {
    const room = await ask("judge_room", { path: await send(file) });
    const advice = room.advice.map((line) => `${file.name}: ${line}`);
    if (room.verdict === "bad") throw new Error(advice.join(" "));
    tell(advice);
    offerRoom(room);
  }

  async function receive(dropped, passedOver = 0) {
    if (busy) return tell(["Files are still in work. Wait or cancel, then drop these again."]);
    say(part("problems"), []);
    if (passedOver) tell([`${passedOver} of the files in the folder were passed over, as they are not audio or video.`]);
    const rooms = cleans ? dropped.filter((file) => /\.room$/i.test(file.name)) : [];
    if (rooms.length > 1) throw new Error("These are several rooms; drop one .room file at a time.");
    if (rooms.length) await takeRoom(rooms[0]);
    const files = dropped.filter((file) => !rooms.includes(file));
    if (!files.length) return;
    const stopper = new AbortController();
    const size = files.reduce((sum, file) => sum + file.size, 0);
    const takes = [];
    let sent = 0;
    cancel = () => stopper.abort();
    for (const file of files) {
      const advance = (bytes) => showProgress(`Reading ${count(files)}`, (sent + bytes) / size, file.name);
      advance(0);
      takes.push({ name: file.name, path: await send(file, stopper.signal, advance) });
      sent += file.size;
    }
    keep({ takes: [...takes, ...kept.takes] });
    shown = null;
    await begin(takes);
  }

  /** `takes` are the first of `kept.takes`. */
  async function begin(takes) {
    const room = kept.useRoom ? recall("room")?.path : null;
    const choices = { room, reverb_reduction: STOPS.room[kept.room], noise_reduction: STOPS.noise[kept.noise] };
    let cancelled = false;
    cancel = () => (cancelled = true);
    showProgress(`${settings.doing} ${count(takes)}`, 0, "Starting…");
    const files = takes.map(({ name, path }) => ({ name, path }));
    const { run } = await ask("begin_run", { files, ...(cleans ? choices : {}) });
    keep({ running: run });
    if (cancelled) await ask("cancel_run", { run });
    await follow(run);
  }

  async function follow(run) {
    cancel = guarded(() => ask("cancel_run", { run }));
    let state;
    while (!(state = await ask("watch_run", { run })).ended) {
      showProgress(`${settings.doing} ${count(state.files)}`, state.done / state.total, pace(state));
      await pause(300);
    }
    state.files.forEach((file, index) => {
      const take = kept.takes[index];
      if (file.downloads) Object.assign(take, { problem: null, result: { run, file: index, ...file } });
      else take.problem = file.problem ?? state.problem ?? take.problem;
    });
    keep({ running: null });
    let problems = state.files.filter((file) => file.problem).map(({ name, problem }) => `${name}: ${problem}`);
    if (problems.length > 1 && finished().length) problems = [`${problems.length} of ${state.files.length} files failed. The list says why.`];
    tell([state.problem, ...problems].filter(Boolean), "error");
    const done = state.files.filter((file) => file.downloads).length;
    if (state.cancelled && done < state.files.length) tell([`Cancelled, with ${done} of ${state.files.length} finished.`]);
    if (kept.takes.some((take, index) => state.files[index] && take.result && take.result.run !== run)) {
      tell(["Files that were not finished this time keep their earlier result."]);
    }
    rest();
  }

  /** The view between runs. */
  function rest() {
    const results = finished();
    if (!results.length) keep({ takes: kept.takes.filter((take) => take.problem) });
    show(results.length ? "results" : "drop");
    part("all").hidden = results.flatMap((take) => take.result.downloads).length < 2;
    if (results.length) select(results.includes(shown) ? shown : results[0]);
  }

  function select(take) {
    const { run, file, name, downloads, warnings } = (shown = take).result;
    part("list").hidden = kept.takes.length === 1;
    part("list").replaceChildren(...kept.takes.flatMap((each) => {
      const mark = each.result ? (each.result.warnings.length ? "see note" : "✓") : each.problem ? "failed" : "not done";
      const choice = { disabled: !each.result, ariaCurrent: each === take, onclick: () => select(each) };
      const row = make("button", choice, make("span", {}, each.result?.name ?? each.name), make("span", { className: "faint" }, mark));
      return each.problem ? [row, make("p", { className: "reason faint" }, each.problem)] : [row];
    }));
    part("name").textContent = name;
    part("downloads").replaceChildren(...downloads.map(({ name, address, label }) =>
      make("a", { className: "button primary", href: address, download: name },
        downloads.length > 1 ? `Download ${label.toLowerCase()}` : "Download")));
    say(part("warnings"), warnings);
    list(part("findings"), ["Listening to the result…"]);
    player.clear();
    const describe = (lines) => shown?.result.run === run && shown === take && list(part("findings"), lines);
    guarded(listen, () => (part("time").textContent = ""))(null)
      .then(guarded(async () => describe((await ask("describe_file", { run, file })).lines), () => describe([])));
  }

  async function listen(start) {
    const mine = (turn += 1);
    const stretch = await ask("listen_to_file", { run: shown.result.run, file: shown.result.file, start });
    const buffers = await player.fetch(stretch);
    if (mine === turn) player.load(stretch, buffers);
  }

  for (const [name, stops] of Object.entries(STOPS)) {
    Object.assign(part(name), { min: 0, max: stops.length - 1, value: kept[name] });
    part(name).oninput = () => {
      keep({ [name]: Number(part(name).value) });
      const db = stops[kept[name]];
      part(name).ariaValueText = db === null ? "Remove it" : db ? `Lower by ${db} dB` : "Keep it";
      part(`${name}-words`).textContent = part(name).ariaValueText;
    };
    part(name).oninput();
  }
  part("hint").textContent = settings.hint;
  part("caption").textContent = settings.caption;
  part("use-room").onchange = () => keep({ useRoom: part("use-room").checked });
  part("add").onclick = () => part("chooser").click();
  part("forget").onclick = () => {
    if (!confirm("Clear the list? Download what you want to keep first.")) return;
    say(part("problems"), []);
    keep({ takes: [] });
    rest();
  };
  part("cancel").onclick = () => cancel();
  part("again").hidden = !cleans;
  part("again").onclick = guarded(() => {
    say(part("problems"), []);
    return begin(kept.takes);
  }, rest);
  part("all").onclick = guarded(async () => {
    part("all").disabled = true;
    const results = finished().map(({ result: { run, file } }) => ({ run, file }));
    const { name, address } = await ask("pack_files", { results }).finally(() => (part("all").disabled = false));
    make("a", { href: address, download: name }).click();
  });
  acceptFiles(page, part("bench"), part("chooser"), guarded(receive, rest));
  window.addEventListener("room", () => {
    keep({ useRoom: true });
    showRoom();
  });
  showRoom();
  show("drop");
  // After a reload, take up what was there.
  guarded(() => (kept.running ? follow(kept.running) : rest()))();
}
