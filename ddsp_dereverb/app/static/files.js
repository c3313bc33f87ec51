/** The files of a dropped file or folder. A folder's hidden files are the system's. */
async function filesIn(entry) {
  if (entry.isFile) return [await new Promise((...ends) => entry.file(...ends))];
  const reader = entry.createReader();
  const found = [];
  for (let some; (some = await new Promise((...ends) => reader.readEntries(...ends))).length; ) {
    for (const each of some) if (!each.name.startsWith(".")) found.push(...(await filesIn(each)));
  }
  return found.sort((a, b) => a.name.localeCompare(b.name, undefined, { numeric: true }));
}

/** Calls `take` with what is dropped on `area`, or chosen in `input`. */
function acceptFiles(area, input, take) {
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
    const lists = items.map((item) => {
      const entry = item.webkitGetAsEntry();
      return entry?.isDirectory ? filesIn(entry) : [item.getAsFile()];
    });
    const files = (await Promise.all(lists)).flat();
    if (!files.length) throw new Error("That holds no files; drop audio or video files.");
    take(files);
  });
}
