// Starts the tabs, and keeps what lies around them: which is open, and where the files are kept.

import { start as analyse } from "./analyse.js";
import { start as bench } from "./bench.js";
import { fetched } from "./connection.js";
import { make, pause, size, write } from "./elements.js";
import { start as measure } from "./measure.js";
import { openPage } from "./page.js";

const TABS = { clean: ["bench", bench], measure: ["measure", measure], separate: ["bench", bench], analyse: ["analyse", analyse] };
const WORDS = {
  clean: { verb: "Clean", doing: "Cleaning", done: "Cleaned", caption: "Both are played equally loud.",
    hint: "Audio or video, one file or many. Cleaning starts at once." },
  separate: { verb: "Separate", doing: "Separating", done: "Separated", caption: "Switch while it plays.",
    hint: "Each is split into its speech, and the music and effects behind it." },
};
const names = Object.keys(TABS), byId = (id) => document.getElementById(id);

/** The open tab is in the address, so a reload returns to it. The secret is in the cookie by now. */
function open(wanted) {
  const chosen = names.includes(wanted) ? wanted : names[0];
  history.replaceState(null, "", `/#${chosen}`);
  for (const name of names) {
    byId(`${name}-tab`).hidden = name !== chosen;
    Object.assign(byId(`${name}-tab-button`), { ariaSelected: name === chosen, tabIndex: name === chosen ? 0 : -1 });
  }
}

names.forEach((name, at) => Object.assign(byId(`${name}-tab-button`), {
  onclick: () => open(name),
  onkeydown: ({ key }) => {
    const next = names[at + { ArrowLeft: -1, ArrowRight: 1 }[key]];
    if (!next) return;
    open(next);
    byId(`${next}-tab-button`).focus();
  },
}));
window.onhashchange = () => open(location.hash.slice(1));
window.onhashchange();
document.querySelector("nav").style.visibility = "visible";

const [settings, style] = await Promise.all([fetched("api/settings", "json"), fetched("static/parts.css", "text")]);
await Promise.all(Object.entries(TABS).map(async ([name, [part, start]]) =>
  start(openPage(name, `<style>${style}</style>${await fetched(`static/${part}.html`, "text")}`, { ...settings[name], ...WORDS[name] }))));

const told = new Set();
for (;; await pause(2000)) {
  const { folder, size: bytes, lost } = await fetched("api/storage", "json");
  write(byId("storage"), `Your files and results take ${size(bytes)} in ${folder}. They stay there until you remove them, and only you can open them.`);
  for (const line of lost.filter((each) => !told.has(each))) {
    const notice = make("p", { role: "alert" }, line, make("button", { ariaLabel: "Dismiss", onclick: () => notice.remove() }, "×"));
    told.add(line);
    byId("lost").append(notice);
  }
}
