// Files on their way from the user to the server.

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

/** Calls `take` with what is dropped on `area`, or chosen in `input`. */
export function acceptFiles({ settings, guarded }, area, input, take) {
  input.onchange = () => {
    const files = [...input.files];
    input.value = "";
    if (files.length) take(files);
  };
  // The browser would leave the page to show a file that misses the area.
  for (const kind of ["dragover", "drop"]) window.addEventListener(kind, (event) => event.preventDefault());
  area.ondragover = () => area.classList.add("dragging");
  area.ondragleave = () => area.classList.remove("dragging");
  area.ondrop = guarded(async ({ dataTransfer }) => {
    area.classList.remove("dragging");
    const items = [...dataTransfer.items].filter((item) => item.kind === "file");
    const isFolder = (item) => item.webkitGetAsEntry()?.isDirectory;
    const named = items.filter((item) => !isFolder(item)).map((item) => item.getAsFile());
    const folders = items.filter(isFolder).map((item) => item.webkitGetAsEntry());
    const [found, passedOver] = await recordingsIn(folders, settings.suffixes);
    if (!named.length && !found.length) throw new Error("That holds no recordings; drop audio or video files.");
    take([...named, ...found], passedOver);
  });
}

/** Gives the file's path on the server. Gradio's own helper has no progress and cannot be stopped. */
export function send(file, signal, onProgress = () => {}) {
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
