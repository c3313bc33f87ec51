// The card of one file: what was done to it, its player and its timeline.

import { clock, make, message, moment, write } from "./elements.js";
import { Player } from "./player.js";
import { Timeline } from "./timeline.js";

/** What tells one result of a file from the next. */
const stamp = (take) => take?.result?.downloads[0].key;

const chip = ({ words, differs }) => make("span", { className: differs ? "chip differs" : "chip" }, words, differs ? " (differs)" : "");

export class ResultCard {
  constructor(page) {
    // `turn` counts requests for sound, so that a late answer is dropped.
    Object.assign(this, { page, player: new Player(page), take: null, turn: 0, findings: [] });
    const mark = (action, request) => page.act(action, { take: this.take.id, ...request });
    this.timeline = new Timeline(page, (start) => this.listen(start), mark);
  }

  show(take) {
    const { address, part, fill, fillList, settings } = this.page, earlier = this.take;
    this.take = take;
    if (stamp(take) !== stamp(earlier)) this.load(take?.id === earlier?.id && this.player.stretch);
    if (!take) return;
    const { name, seconds, modified, work, problem, result } = take;
    const saved = modified && `saved ${moment(modified)}`;
    write(part("name"), name);
    write(part("about"), [seconds && `${clock(seconds)} long`, saved].filter(Boolean).join(", "));
    write(part("redo"), `${settings.verb} this file${result ? " again" : ""}`);
    part("redo").hidden = !(take.due || problem);
    part("heard").hidden = !result;
    const without = result ? null : work ? `${settings.doing}…` : `This file has not been ${settings.done.toLowerCase()} yet.`;
    write(part("pending"), problem ? `${name}: ${problem}` : without ?? "");
    fill("downloads", result?.downloads ?? [], (downloads) => downloads.map(({ name, key, label }) =>
      make("a", { id: `download-${label}`, className: "button primary", href: address(key), download: name, title: name },
        `Download ${downloads.length > 1 ? label.toLowerCase() : name.split(".").pop().toUpperCase()}`)));
    if (!result) return;
    fill("made-with", result.settings ?? [], (made) => made.map(chip));
    fill("warnings", result.warnings, (lines) => lines.map((line) => message("warning", line)));
    fillList("findings", this.findings);
    this.timeline.showMarks(take);
  }

  named({ message }) {
    return message.startsWith(this.take?.name) ? message : `${this.take?.name}: ${message}`;
  }

  /** `passage` is the one in the player, if that holds an earlier result of this file. */
  async load(passage) {
    const wanted = stamp(this.take), isCurrent = () => stamp(this.take) === wanted;
    this.turn += 1;
    this.findings = ["Listening to the result…"];
    if (!passage) this.player.clear();
    if (!wanted) return;
    await this.listen(passage?.start, Boolean(passage));
    if (!isCurrent()) return;
    const { lines } = await this.page.ask("describe_file", { take: this.take.id }).catch((error) => ({ lines: [this.named(error)] }));
    if (isCurrent()) this.findings = lines;
    this.page.redraw();
  }

  async listen(start, isRenewed = false) {
    const mine = (this.turn += 1);
    try {
      const stretch = await this.page.ask("listen_to_file", { take: this.take.id, start });
      const buffers = await this.player.fetch(stretch);
      if (mine !== this.turn) return;
      this.player.load(stretch, buffers, isRenewed);
      this.timeline.showPassage(stretch, this.player.seconds);
      this.page.redraw();
    } catch (error) {
      if (mine === this.turn) this.page.tell([this.named(error)], "error");
    }
  }
}
