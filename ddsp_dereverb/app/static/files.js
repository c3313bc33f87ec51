// Files on their way from the user to the server.

import { untilAnswered } from "./connection.js";
import { size } from "./elements.js";

/** The entries of all files in a folder. Hidden ones are the system's. */
async function entriesIn(folder) {
  const reader = folder.createReader();
  const found = [];
  for (let some; (some = await new Promise((...ends) => reader.readEntries(...ends))).length; ) {
    for (const each of some.filter(({ name }) => !name.startsWith("."))) {
      found.push(...(each.isFile ? [each] : await entriesIn(each)));
    }
  }
  return found.sort((a, b) => a.fullPath.localeCompare(b.fullPath, undefined, { numeric: true }));
}

/** The recordings in some folders, and how many other files they hold. */
async function recordingsIn(folders, suffixes) {
  const all = (await Promise.all(folders.map(entriesIn))).flat();
  const wanted = all.filter(({ name }) => suffixes.some((suffix) => name.toLowerCase().endsWith(suffix)));
  const files = wanted.map(async (entry) => {
    const file = await new Promise((...ends) => entry.file(...ends));
    // Files of one name are told apart by their folders.
    const clashes = wanted.some((other) => other !== entry && other.name === entry.name);
    return clashes ? new File([file], entry.fullPath.slice(1).replaceAll("/", " - ")) : file;
  });
  return [await Promise.all(files), all.length - wanted.length];
}

/** Calls `take` with what is chosen in `input`. */
export function acceptChosen({ guarded, hush }, input, take) {
  input.onchange = guarded(() => {
    const files = [...input.files];
    input.value = "";
    hush();
    return files.length && take(files);
  });
}

/** Calls `take` with what is dropped anywhere while the part is in view, and what it fell on. */
export function acceptDropped({ settings, host, isShown, tell, hush, guarded }, take) {
  const mark = (on) => host.classList.toggle("dragging", on);
  const listen = (kind, handler) => window.addEventListener(kind, (event) => {
    if (!isShown() || !event.dataTransfer.types.includes("Files")) return;
    event.preventDefault(); // or the browser would leave the page to show the file
    mark(kind === "dragover");
    handler?.(event);
  });
  listen("dragover");
  listen("dragleave");
  listen("drop", guarded(async (event) => {
    const under = event.composedPath();
    const items = [...event.dataTransfer.items].filter((item) => item.kind === "file");
    const isFolder = (item) => item.webkitGetAsEntry()?.isDirectory;
    const named = items.filter((item) => !isFolder(item)).map((item) => item.getAsFile());
    const folders = items.filter(isFolder).map((item) => item.webkitGetAsEntry());
    hush();
    if (folders.length && !settings.suffixes) throw new Error("That is a folder; drop one file.");
    const [found, passedOver] = await recordingsIn(folders, settings.suffixes);
    if (!named.length && !found.length) throw new Error("That holds no recordings; drop audio or video files.");
    if (passedOver) tell([`${passedOver} of the files in the folder were passed over, as they are not audio or video.`]);
    await take([...named, ...found], under);
  }));
}

export function onlyOne(files) {
  if (files.length > 1) throw new Error(`These are ${files.length} files; drop one at a time here.`);
  return files[0];
}

/** Unlike `fetch`, this has progress. It gives no status if the server is away. */
function put(address, file, signal, onProgress) {
  return new Promise((resolve, reject) => {
    const request = Object.assign(new XMLHttpRequest(), { responseType: "json" });
    let sent = 0;
    signal?.throwIfAborted();
    request.upload.onprogress = (event) => onProgress((sent = event.loaded));
    request.onload = () => resolve({ status: request.status, body: request.response });
    // A browser reports a broken link and an unreadable file alike, so the file is tried by itself.
    request.onerror = () => new Blob([file.slice(0, 1), file.slice(sent, sent + 2 ** 24)]).arrayBuffer().then(
      () => resolve({}),
      () => reject(new Error(`${file.name}: could not be read; check that it is still there, and drop it in again.`)));
    request.onabort = () => reject(signal.reason);
    signal?.addEventListener("abort", () => request.abort());
    request.open("PUT", address);
    request.send(file);
  });
}

/** Gives the tab's answer. By its id, a file that is sent again after a lost reply counts once. */
export async function send({ name, settings }, file, details, signal, onProgress = () => {}) {
  if (file.size > settings.limit) {
    throw new Error(`${file.name}: is ${size(file.size)}, over the app's limit of ${size(settings.limit)}; use the ddsp-dereverb command, which has none.`);
  }
  const query = new URLSearchParams({ name: file.name, details: JSON.stringify({ id: crypto.randomUUID(), ...details }) });
  // Until it has arrived, only this window has it.
  const warn = (event) => event.preventDefault();
  window.addEventListener("beforeunload", warn);
  try {
    return await untilAnswered(() => put(`api/${name}?${query}`, file, signal, onProgress));
  } finally {
    window.removeEventListener("beforeunload", warn);
  }
}
