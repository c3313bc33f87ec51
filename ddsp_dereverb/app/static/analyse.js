// The Analyse tab: it shows the form and the answer that the server holds.

import { make, message, write } from "./elements.js";
import { acceptChosen, acceptDropped, onlyOne, send } from "./files.js";
import { sorted, tableRows } from "./table.js";

export function start(page) {
  const { settings, address, part, hush, guarded, ask, act, redraw, fill } = page;
  let order = { column: 0, sign: 1 }, awaited = "file", reading = null, upload = null, drawing = Promise.resolve(), isAwaited = false;
  const view = guarded((request) => act("set_view", request));
  const fields = () => [...part("form").elements].filter(({ name }) => name);

  function drawForm(form) {
    for (const field of fields()) {
      const value = form[field.name];
      if (field.type === "number") field.matches(":focus") || (field.value = value ?? "");
      else field.checked = field.type === "radio" ? field.value === String(value) : value;
    }
    write(part("file-name"), form.file ?? "Drop a file here");
    write(part("companion-name"), form.companion ?? "Drop the played sweep or the inverse filter here");
    part("companion").hidden = !["sweep", "inverse"].includes(form.source);
    awaited = form.file && !form.companion && !part("companion").hidden ? "companion" : "file";
    part("range").hidden = form.source !== "range";
    part("options").hidden = form.source === "speech";
    part("window").hidden = form.smoothing !== "median";
  }

  /** One at a time, and only if it is still wanted by its turn. A new analysis has a new `stamp`. */
  function plot(kind, stamp, channel, choice, alt) {
    fill(kind, [stamp, channel, choice], () => {
      // The earlier picture holds the place, so that the table does not jump under the pointer.
      const earlier = part(kind).firstElementChild?.getAttribute("src");
      const image = make("img", { className: "stale", ...(earlier && { src: earlier }) });
      drawing = drawing.then(guarded(async () => {
        const { address: src } = image.isConnected ? await ask("plot", { kind, channel, choice }) : {};
        if (src) Object.assign(image, { src, alt, className: "" });
      }));
      return [image];
    });
  }

  function drawAnalysis({ tables, keys, first, exports: [csv], stamp }, wanted) {
    const channel = wanted.channel in tables ? wanted.channel : first, { headers, rows, notes } = tables[channel];
    const key = keys.includes(wanted.key) ? wanted.key : "t30", column = keys.indexOf(key) + 1;
    const row = rows.find(([band]) => band === wanted.band) ?? rows.at(-1), band = row[0];
    const inOrder = sorted(rows, order.column < headers.length ? order : { column: 0, sign: 1 });
    part("channels").hidden = tables.length < 2;
    fill("channel", tables.length, () => tables.map((_, value) => make("option", { value }, value + 1)));
    if (part("channel").value !== String(channel)) part("channel").value = channel;
    const onSort = (chosen) => {
      order = chosen;
      redraw();
    };
    const onPick = (band, at) => {
      part("picking").scrollIntoView({ block: "nearest" });
      view({ band, key: keys[at - 1] ?? key });
    };
    fill("parameters", [inOrder, order, band, column], () => tableRows(headers, inOrder, order, { band, column }, onSort, onPick));
    fill("notes", notes, () => notes.map((line) => message("note", line)));
    write(part("meaning"), settings.meanings[key]);
    Object.assign(part("export"), { href: address(csv), download: csv });
    part("copy").onclick = guarded(async () => {
      await navigator.clipboard.writeText([headers, ...inOrder].map((cells) => cells.join("\t").replaceAll("*", "")).join("\n"));
      write(part("copied"), "The table is on the clipboard.");
    });
    plot("decay", stamp, channel, rows.indexOf(row), `Decay: ${band}`);
    plot("trend", stamp, channel, key, `${headers[column]} over frequency`);
    plot("envelope", stamp, channel, null, "Impulse response and frequency response");
    plot("waterfall", stamp, channel, null, "Waterfall");
  }

  function drawLearnt({ tables: [{ headers, rows }], exports: [wave], stamp }) {
    const row = (tag, cells) => make("tr", {}, ...cells.map((text) => make(tag, {}, text)));
    fill("figures", stamp, () => [row("th", headers), ...rows.map((cells) => row("td", cells))]);
    Object.assign(part("response"), { href: address(wave), download: wave });
    plot("octaves", stamp, 0, null, "The fitted curves of the room");
  }

  function draw({ form, view, answer }) {
    drawForm(form);
    const lines = reading ? [["note", `Reading ${reading}…`]] : answer?.lines ?? [["note", "Analysing…"]];
    part("welcome").hidden = lines.length > 0;
    fill("messages", lines, () => lines.map((line) => message(...line)));
    part("analysis").hidden = !answer?.keys;
    part("learnt").hidden = !answer?.tables.length || Boolean(answer.keys);
    if (answer?.tables.length) (answer.keys ? drawAnalysis : drawLearnt)(answer, view);
    // In one column the answer lies under the form, out of sight.
    if (isAwaited) part("messages").scrollIntoView({ block: answer?.tables.length && innerWidth <= 800 ? "start" : "nearest" });
    isAwaited &&= !answer || Boolean(reading);
  }

  async function receive(name, files) {
    const file = onlyOne(files);
    reading = file.name;
    redraw();
    try {
      await (upload = send(page, file, { field: name }).then(() => act("look")));
    } finally {
      reading = upload = null;
      isAwaited = true;
      redraw();
    }
  }

  part("source").append(...Object.entries(settings.sources).map(([value, words]) =>
    make("label", {}, make("input", { type: "radio", name: "source", value }), ` ${words}`)));
  part("meanings").append(...Object.values(settings.meanings).map((words) => make("li", {}, words)));
  for (const field of fields()) {
    field.onchange = guarded(() => {
      const isNumber = field.type === "number" || "number" in field.dataset;
      const value = field.type === "checkbox" ? field.checked : isNumber ? parseFloat(field.value) : field.value;
      return act("set_field", { name: field.name, value });
    });
  }
  for (const name of ["file", "companion"]) acceptChosen(page, part(name).control, (files) => receive(name, files));
  // Beside both boxes, a file goes to the one that waits for it.
  acceptDropped(page, (files, under) => receive(["file", "companion"].find((name) => under.includes(part(name))) ?? awaited, files));
  for (const action of ["analyse", "clear"]) {
    part(action).onclick = guarded(async (event) => {
      event.preventDefault();
      hush();
      await upload?.catch(() => {}); // it is about the file that is on its way
      await act(action);
      isAwaited = action === "analyse";
      redraw();
    });
  }
  part("channel").onchange = () => view({ channel: Number(part("channel").value) });
  part("copy").onblur = () => write(part("copied"), "");
  page.watch(draw, ({ answer }) => !answer || reading);
}
