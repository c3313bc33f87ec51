// The whole file as a bar: the passage in the player, its music and other sounds, and what is left untouched.

import { clock, make } from "./elements.js";

// A piece is heard with what leads into it.
const LEAD_SECONDS = 3;
const times = ({ start, end }) => [...new Set([clock(start), clock(end + 0.01)])].join(" to ");

function secondsIn(text) {
  if (!/^\s*(\d+:){0,2}\d+(\.\d*)?\s*$/.test(text)) throw new Error(`“${text}” is no time; give one such as 1:05 or 12.5.`);
  return text.split(":").reduce((sum, part) => 60 * sum + Number(part), 0);
}

export class Timeline {
  /** `onMove` gets the start of another passage, and `onMark` an action with its request. */
  constructor(page, onMove, onMark) {
    Object.assign(this, { page, onMove, onMark: page.guarded(onMark), total: 1, seconds: 0 });
    const { part, guarded, hush } = page;
    const aimedAt = () => Math.max(Math.min(part("place").value - this.seconds / 2, this.total - this.seconds), 0);
    part("place").oninput = () => this.showWindow(aimedAt());
    part("place").onchange = () => onMove(aimedAt());
    part("untouch").onsubmit = guarded((event) => {
      event.preventDefault();
      hush();
      return onMark("leave_untouched", { start: secondsIn(part("from").value), end: secondsIn(part("to").value), on: true });
    });
  }

  placed({ start, end }) {
    return `left: ${(100 * start) / this.total}%; width: ${(100 * (end - start)) / this.total}%`;
  }

  showWindow(start) {
    const { part } = this.page, passage = { start, end: start + this.seconds };
    part("passage").style = this.placed(passage);
    part("span").textContent = part("place").ariaValueText = `${times(passage)} of ${clock(this.total)}`;
  }

  showPassage({ start, total }, seconds) {
    Object.assign(this, { total, seconds });
    Object.assign(this.page.part("place"), { max: total, step: total > 60 ? 1 : 0.25, value: start + seconds / 2 });
    this.showWindow(start);
  }

  /** A mark that the result does not have yet says so. */
  showMarks({ id, result: { pieces = [], untouched = [] } }) {
    const marks = [
      ...pieces.map(({ start, end, kind, treatment, wanted }) => ({
        start, end, kind: treatment, words: `${kind} ${treatment}`, due: wanted !== treatment && `to be ${wanted}`,
        verb: wanted === "kept" ? "Lower it" : "Keep it", action: ["rule_on_piece", { start, end, kept: wanted !== "kept" }],
      })),
      ...untouched.map(({ start, end, made, wanted }) => ({
        start, end, kind: made ? "untouched" : "planned", words: made ? "Untouched" : "Cleaned", due: made !== wanted && (wanted ? "to be left untouched" : "to be cleaned"),
        verb: wanted ? "Clean it" : "Leave it", action: ["leave_untouched", { start, end, on: !wanted }],
      })),
    ].sort((a, b) => a.start - b.start);
    this.page.fill("pieces", [this.total, marks], () =>
      marks.map((mark) => make("span", { className: `piece ${mark.kind}`, style: this.placed(mark) })));
    this.page.fill("marks", [id, marks], () => marks.map((mark, index) => make("li", { className: "row" },
      make("span", { className: `piece ${mark.kind}` }),
      make("button", { id: `hear-${index}`, className: "link", title: "Hear it", onclick: () => this.onMove(mark.start - LEAD_SECONDS) }, times(mark)),
      mark.words,
      make("button", { id: `rule-${index}`, className: "button small", onclick: () => this.onMark(...mark.action) }, mark.verb),
      ...(mark.due ? [make("span", { className: "chip differs" }, `${mark.due} when you clean again`)] : []))));
  }
}
