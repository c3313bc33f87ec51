// Gradio gives each part `element`, and `server` for its Python functions.

// A shadow root keeps Gradio's styles out, and its redrawing away.
const root = element.querySelector("div").attachShadow({ mode: "open" });
root.innerHTML = settings.markup;
const part = (id) => root.getElementById(id);
const GONE = "The app does not answer. Start it again with `ddsp-dereverb app`.";

/** Names and messages only ever go in as text. */
function make(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

function say(box, lines, kind = "warning", earlier = []) {
  const role = kind === "error" ? "alert" : "status";
  box.replaceChildren(...earlier, ...lines.map((line) => make("p", { className: `message ${kind}`, role }, line)));
  box.hidden = !box.children.length;
}

/** Adds to the messages at the top of the part, each with a button that dismisses it. */
function tell(lines, kind) {
  const box = part("problems"), earlier = [...box.children];
  say(box, lines, kind, earlier);
  for (const message of [...box.children].slice(earlier.length)) {
    const onclick = () => say(box, [], kind, [...box.children].filter((other) => other !== message));
    message.append(make("button", { className: "dismiss", ariaLabel: "Dismiss", onclick }));
  }
}

function list(box, lines) {
  box.replaceChildren(...lines.map((line) => make("li", {}, line)));
  box.hidden = !lines.length;
}

/** The handler, with whatever goes wrong shown at the top of the part. */
const guarded = (handler, recover = () => {}) => async (...given) => {
  try {
    await handler(...given);
  } catch (error) {
    recover();
    if (error.name !== "AbortError") tell([error.message], "error");
  }
};

async function ask(action, request) {
  const answer = await server[action](request).catch(() => null);
  if (!answer || answer.error) throw new Error(answer?.error ?? GONE);
  return answer;
}

/** Gives the file's path on the server. Gradio's own helper has no progress and cannot be stopped. */
function send(file, signal, onProgress = () => {}) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    const form = new FormData();
    form.append("files", file);
    request.upload.onprogress = (event) => onProgress(Math.min(event.loaded, file.size));
    request.onload = () => request.status === 200
      ? resolve(JSON.parse(request.response)[0])
      : reject(new Error(`${file.name}: could not be stored; check that the disk has room.`));
    request.onerror = () => reject(new Error(`${file.name}: could not be read, or the app has stopped.`));
    request.onabort = () => reject(signal.reason);
    signal?.addEventListener("abort", () => request.abort());
    request.open("POST", "gradio_api/upload");
    request.send(form);
  });
}

function clock(seconds) {
  const whole = Math.floor(seconds);
  const two = (count) => String(count).padStart(2, "0");
  const minutes = Math.floor(whole / 60);
  const lead = minutes < 60 ? minutes : `${Math.floor(minutes / 60)}:${two(minutes % 60)}`;
  return `${lead}:${two(whole % 60)}`;
}

const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** What outlasts a reload of this tab, but not a restart of the app, which deletes the files. */
const recall = (key) => JSON.parse(sessionStorage.getItem(settings.workspace + key));
const remember = (key, value) => sessionStorage.setItem(settings.workspace + key, JSON.stringify(value));

function offerRoom(room) {
  remember("room", room);
  window.dispatchEvent(new Event("room"));
}
