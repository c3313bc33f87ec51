// The Clean and Separate tabs: they send files, and show the list and the job that the server holds.

import { clock, make, message, size, write } from "./elements.js";
import { acceptChosen, acceptDropped, send } from "./files.js";
import { ResultCard } from "./result.js";

const some = (number) => `${number} file${number === 1 ? "" : "s"}`;
const count = (names) => (names.length === 1 ? names[0] : some(names.length));
const differences = (take) => take.result?.settings?.filter((each) => each.differs) ?? [];
const differs = (take) => differences(take).length > 0;

function pace({ names, waiting, done, total, left }) {
  if (!names.length) return "Stopping…";
  if (waiting) return "Waiting for another job to end…";
  if (!total) return "Working…"; // a recording that was streamed states no length
  const time = left < 90 ? `${Math.round(left)} s` : `${Math.round(left / 60)} min`;
  const rest = left === null ? "working out the time left" : left < 3 ? "nearly there" : `about ${time} left`;
  return `${clock(done)} of ${clock(total)} done, ${rest}`;
}

function status(take) {
  if (take.work) return take.work;
  if (!take.result || take.problem) return take.failed ? "failed" : "not done";
  return differs(take) ? "differs" : take.result.warnings.length ? "see note" : "✓";
}

/** Called once for each of the two tabs. */
export function start(page) {
  const { settings, address, part, tell, hush, guarded, act, redraw, fill } = page;
  const card = new ResultCard(page);
  // All else is on the server. Until a file is `chosen`, the first result is shown.
  let chosen = null, upload = null, uploads = Promise.resolve();
  // The files that this window has yet to send. Their names outlast a reload, which they do not.
  const unsent = new Set(), UNSENT = `unsent-${page.name}`;
  const noteUnsent = () => sessionStorage.setItem(UNSENT, JSON.stringify([...unsent].map(({ name }) => name)));

  function choose(id) {
    chosen = id;
    redraw();
  }

  function drawWork(job) {
    const work = upload ?? (job && { title: job.names.length ? `${settings.doing} ${count(job.names)}` : "", share: job.done / job.total, words: pace(job) });
    part("working").hidden = !work;
    if (!work) return;
    write(part("doing"), work.title);
    write(part("pace"), work.words);
    work.share ? (part("bar").value = work.share) : part("bar").removeAttribute("value");
  }

  function drawList(takes, shown) {
    const rows = takes.map((take) => [take.id, take.name, take.seconds, status(take), differences(take), take.problem, take === shown]);
    part("list").hidden = takes.length < 2;
    fill("list", rows, () => rows.map(([id, name, seconds, mark, made, problem, ariaCurrent]) =>
      make("button", { id: `take-${id}`, ariaCurrent, onclick: () => choose(id) },
        make("span", { className: "name" }, name),
        make("span", { className: "faint" }, seconds ? clock(seconds) : ""),
        make("span", { className: `status ${mark}` }, mark),
        make("span", { className: "made" }, ...made.map(({ words }) => make("span", { className: "chip differs" }, words))),
        ...(problem ? [make("span", { className: "reason faint" }, problem)] : []))));
  }

  function drawButtons(takes) {
    const due = takes.filter((take) => take.due), others = takes.filter(differs).length;
    const few = `${settings.verb} ${due.length} of ${takes.length}`;
    const all = takes.every((take) => take.result) ? `${settings.verb} again` : `${settings.verb} all`;
    part("again").hidden = !due.length;
    write(part("again"), `${due.length < takes.length ? few : all}${settings.controls ? " with these settings" : ""}`);
    part("again").onclick = () => redo(due);
    part("all").hidden = takes.flatMap((take) => take.result?.downloads ?? []).length < 2;
    const lacking = takes.filter((take) => !take.result).length;
    const notes = [others && `The ZIP has ${some(others)} with other settings.`, lacking && `It lacks ${some(lacking)} with no result.`].filter(Boolean);
    write(part("in-zip"), notes.length && !part("all").hidden ? notes.join(" ") : "");
    part("forget").onclick = () => remove(takes, "Clear the list?");
  }

  function drawControls({ controls, rooms, chosen: used }) {
    for (const [name, index] of Object.entries(controls)) {
      if (part(name).value !== String(index)) part(name).value = index;
      showWords(name);
    }
    const usable = rooms.filter(({ verdict }) => verdict !== "bad");
    part("measured").hidden = !usable.length;
    fill("use-room", usable, () => [make("option", { value: "" }, "None"),
      ...usable.map(({ id, name, t60 }) => make("option", { value: id }, `${name}, ${t60.toFixed(2)} s`))]);
    if (part("use-room").value !== (used ?? "")) part("use-room").value = used ?? "";
  }

  function showWords(name) {
    if (part(name).type === "range") write(part(`${name}-words`), (part(name).ariaValueText = settings.controls[name][part(name).value]));
  }

  function draw(state) {
    const { takes, job, outcome } = state;
    const shown = takes.find(({ id }) => id === chosen) ?? takes.find(({ result }) => result) ?? takes[0];
    part("bench").className = takes.length ? "columns" : "stack";
    part("drop").hidden = takes.length > 0;
    part("result").hidden = part("actions").hidden = !takes.length;
    fill("outcome", outcome, () => outcome.map(([kind, words]) => message(kind, words, guarded(() => act("dismiss")))));
    drawWork(job);
    drawList(takes, shown);
    drawButtons(takes);
    if (settings.controls) drawControls(state);
    card.show(shown);
  }

  const redo = guarded((takes) => {
    hush();
    chosen = card.take.id;
    return act("redo_files", { takes: takes.map(({ id }) => id) });
  });

  const remove = guarded((takes, question) => {
    if (takes.some(({ result }) => result) && !confirm(`${question} Download what you want to keep first.`)) return;
    hush();
    return act("remove_files", { takes: takes.map(({ id }) => id) });
  });

  async function takeRoom(file) {
    const room = await send({ name: "measure", settings }, file, { use: true });
    const advice = room.advice.map((line) => `${file.name}: ${line}`);
    if (room.verdict === "bad") throw new Error(`${advice.join(" ")} Nothing of this drop was added.`);
    tell(advice);
    await act("look");
  }

  /** Each file is in the list as soon as it has arrived. One that cannot be sent costs no other its turn. */
  async function sendAll(files) {
    const stopper = new AbortController(), bytes = files.reduce((sum, file) => sum + file.size, 0), top = 1000 * Date.now();
    let sent = 0, arrived = 0;
    if (!card.player.isPlaying) chosen = null;
    for (const file of files) {
      const advance = (own) => {
        upload = { title: `Reading ${count(files.map(({ name }) => name))}`, share: (sent + own) / bytes, words: file.name, stopper };
        redraw();
      };
      advance(0);
      await guarded(async () => {
        await send(page, file, { place: top - arrived, modified: file.lastModified, follows: arrived > 0 }, stopper.signal, advance);
        arrived += 1;
      })();
      sent += file.size;
      unsent.delete(file);
      noteUnsent();
    }
    if (stopper.signal.aborted) tell([`Cancelled, with ${arrived} of ${files.length} read.`]);
    await guarded(() => act("look"))();
    upload = null;
    redraw();
  }

  async function receive(dropped) {
    const rooms = settings.controls ? dropped.filter((file) => /\.room$/i.test(file.name)) : [];
    if (rooms.length > 1) throw new Error("These are several rooms, so nothing was added; drop one .room file at a time.");
    if (rooms.length) await takeRoom(rooms[0]);
    const files = dropped.filter((file) => !rooms.includes(file));
    files.forEach((file) => unsent.add(file));
    noteUnsent();
    if (files.length) await (uploads = uploads.then(() => sendAll(files)));
  }

  for (const [name, words] of Object.entries(settings.controls ?? {})) {
    if (part(name).type === "range") part(name).max = words.length - 1;
    else part(name).append(...words.map((text, value) => make("option", { value }, text)));
    part(name).oninput = guarded(() => {
      showWords(name);
      return act("set_control", { name, index: Number(part(name).value) });
    });
  }
  part("controls").hidden = part("untouching").hidden = !settings.controls;
  write(part("hint"), `${settings.hint} Up to ${size(settings.limit)} a file.`);
  write(part("caption"), settings.caption);
  // A result that is being heard or marked must not give way to one that ends later.
  part("heard").onclick = () => (chosen = card.take.id);
  part("use-room").onchange = guarded(() => act("use_room", { room: part("use-room").value || null }));
  part("add").onclick = () => part("chooser").click();
  part("redo").onclick = () => redo([card.take]);
  part("remove").onclick = () => remove([card.take], `Remove ${card.take.name} and its result?`);
  part("cancel").onclick = guarded(() => {
    upload?.stopper.abort();
    return act("cancel");
  });
  Object.assign(part("all"), { href: address("all.zip"), download: `${settings.done.toLowerCase()}.zip` });
  const missed = JSON.parse(sessionStorage.getItem(UNSENT) ?? "[]");
  if (missed.length) tell([`The page was left before ${some(missed.length)} had arrived. Drop in again: ${missed.join(", ")}`]);
  noteUnsent();
  acceptChosen(page, part("chooser"), receive);
  acceptDropped(page, receive);
  page.watch(draw, ({ job }) => job || upload);
}
