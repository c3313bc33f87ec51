// From dropped files to results: the three views of the Clean and Separate tabs.

const cleans = settings.verb === "Clean";
// Decibels at each stop of a slider, and the stop to start at. null is as far as it can be.
const SLIDERS = { room: [[0, 3, 6, 9, 12, 18, 24, null], 7], noise: [[0, 3, 6, 12, 18, 24, 30, 40], 6] };
const player = new Player(guarded((start) => listen(start)));
// `run` is the uploads and their job. `turn` counts requests, so that a late answer is dropped.
let run = recall(settings.verb), shown = 0, turn = 0, busy = false, cancel = () => {};

const decibels = (name) => SLIDERS[name][0][part(name).value];
const count = (files) => (files.length === 1 ? files[0].name : `${files.length} files`);

function show(view) {
  for (const name of ["drop", "working", "results"]) part(name).hidden = name !== view;
  busy = view === "working";
  part("controls").hidden = !cleans || busy;
  part("again").hidden = !cleans;
  view === "results" ? part("again").before(part("controls")) : part("bench").append(part("controls"));
  if (view !== "results") {
    turn += 1;
    player.clear();
  }
}

function showProgress(title, share, words) {
  part("doing").textContent = title;
  share ? (part("bar").value = share) : part("bar").removeAttribute("value");
  part("pace").textContent = words;
}

function timeLeft(seconds) {
  if (seconds === null) return "working out the time left";
  if (seconds < 3) return "nearly done";
  return seconds < 90 ? `about ${Math.round(seconds)} s left` : `about ${Math.round(seconds / 60)} min left`;
}

function showRoom() {
  const room = recall("room");
  part("measured").hidden = !room;
  part("use-room").checked = true;
  part("room-name").textContent = room?.t60 ? `Use the measured room (${room.t60.toFixed(2)} s)` : "Use the measured room";
}

async function takeRoom(file) {
  const room = await ask("judge_room", { path: await send(file) });
  if (!room.path) throw new Error(`${file.name}: ${room.advice[0]}`);
  offerRoom(room);
}

async function take(dropped) {
  if (busy) return say(part("problems"), ["Files are still in work. Wait or cancel, then drop these again."]);
  say(part("problems"), []);
  const rooms = cleans ? dropped.filter((file) => /\.room$/i.test(file.name)) : [];
  if (rooms.length > 1) throw new Error("These are several rooms; drop one .room file at a time.");
  if (rooms.length) await takeRoom(rooms[0]);
  const files = dropped.filter((file) => !rooms.includes(file));
  if (!files.length) return;
  const stopper = new AbortController();
  const size = files.reduce((sum, file) => sum + file.size, 0);
  const uploads = [];
  let sent = 0;
  cancel = () => stopper.abort();
  show("working");
  for (const file of files) {
    const advance = (bytes) => showProgress(`Reading ${count(files)}`, (sent + bytes) / size, file.name);
    advance(0);
    uploads.push({ name: file.name, path: await send(file, stopper.signal, advance) });
    sent += file.size;
  }
  shown = 0;
  await begin(uploads);
}

async function begin(files) {
  const room = part("use-room").checked ? recall("room")?.path : null;
  const choices = { room, reverb_reduction: decibels("room"), noise_reduction: decibels("noise") };
  let cancelled = false;
  cancel = () => (cancelled = true);
  say(part("problems"), []);
  show("working");
  showProgress(`${settings.doing} ${count(files)}`, 0, "Starting…");
  const { job } = await ask("begin_job", { files, ...(cleans ? choices : {}) });
  if (cancelled) await ask("cancel_job", { job });
  await follow({ files, job });
}

async function follow(next) {
  const { job, files } = next;
  const earlier = run;
  remember(settings.verb, next);
  cancel = guarded(() => ask("cancel_job", { job }));
  let state;
  while (!(state = await ask("watch_job", { job })).ended) {
    show("working");
    const pace = `${clock(state.done)} of ${clock(state.total)} done, ${timeLeft(state.left)}`;
    const words = state.cancelled ? "Stopping…" : state.total ? pace : "Starting…";
    showProgress(`${settings.doing} ${count(files)}`, state.done / state.total, words);
    await pause(300);
  }
  const finished = state.files.filter((file) => file.downloads);
  // Cancelling a second go leaves the results of the first.
  if (!finished.length && state.cancelled && earlier?.files === files && earlier !== next) return follow(earlier);
  run = next;
  const problems = [state.problem, ...state.files.map((file) => file.problem)].filter(Boolean);
  const stopped = state.cancelled && finished.length < files.length;
  if (problems.length) say(part("problems"), problems, "error");
  if (stopped) part("problems").append(make("p", { className: "message" }, `Cancelled, with ${finished.length} of ${files.length} finished.`));
  part("problems").hidden = !problems.length && !stopped;
  if (!finished.length) return startOver();
  part("all").hidden = state.files.length === 1 && finished[0].downloads.length === 1;
  show("results");
  await select(state.files, state.files[shown]?.downloads ? shown : state.files.indexOf(finished[0]));
}

function startOver() {
  remember(settings.verb, (run = null));
  show("drop");
}

async function select(files, index) {
  const file = files[(shown = index)];
  part("list").hidden = files.length === 1;
  part("list").replaceChildren(...files.map((each, at) => {
    const mark = each.problem ? "failed" : !each.downloads ? "not done" : each.warnings.length ? "see note" : "✓";
    const choice = { disabled: !each.downloads, ariaCurrent: at === index, onclick: guarded(() => select(files, at)) };
    return make("button", choice, make("span", {}, each.name), make("span", { className: "faint" }, mark));
  }));
  part("name").textContent = file.name;
  part("downloads").replaceChildren(...file.downloads.map(({ name, address, label }) =>
    make("a", { className: "button primary", href: address, download: name },
      file.downloads.length > 1 ? `Download ${label.toLowerCase()}` : "Download")));
  say(part("warnings"), file.warnings);
  list(part("findings"), ["Listening to the result…"]);
  player.clear();
  const request = { job: run.job, file: index };
  await listen(null);
  const { lines } = await ask("describe_file", request);
  if (request.job === run?.job && index === shown) list(part("findings"), lines);
}

async function listen(start) {
  const mine = (turn += 1);
  const stretch = await ask("listen_to_file", { job: run.job, file: shown, start });
  const buffers = await player.fetch(stretch);
  if (mine === turn) player.load(stretch, buffers);
}

for (const [name, [stops, first]] of Object.entries(SLIDERS)) {
  Object.assign(part(name), { min: 0, max: stops.length - 1, value: first });
  part(name).oninput = () => {
    const db = decibels(name);
    part(name).ariaValueText = db === null ? "Remove it" : db ? `Lower by ${db} dB` : "Keep it";
    part(`${name}-words`).textContent = part(name).ariaValueText;
  };
  part(name).oninput();
}
const recover = () => busy && show("drop");
part("hint").textContent = settings.hint;
part("caption").textContent = settings.caption;
part("others").textContent = `${settings.verb} other files`;
part("others").onclick = () => part("chooser").click();
part("cancel").onclick = () => cancel();
part("again").onclick = guarded(() => begin(run.files), recover);
part("all").onclick = guarded(async () => {
  part("all").disabled = true;
  const { name, address } = await ask("pack_job", { job: run.job }).finally(() => (part("all").disabled = false));
  make("a", { href: address, download: name }).click();
});
acceptFiles(part("bench"), part("chooser"), guarded(take, recover));
window.addEventListener("room", showRoom);
showRoom();
show("drop");
// After a reload, take up what was running. A restart of the app has deleted it.
if (run) follow(run).catch(startOver);
if (cleans && recall("room")) fetch(recall("room").address, { method: "HEAD" }).then(({ ok }) => ok || offerRoom(null));
