// A loop's autotune: the button, the progress, and the choice among its results.

import { get, loopPath, post } from "./api.js";
import { drawEvidence, drawPrediction } from "./autotune-plots.js";
import { byId, make, setText, tell, worded } from "./dom.js";
import { short, typedNumber } from "./format.js";

// key, label, unit. {y} is the measurement's unit and {u} the output's.
const ROWS = [
  ["k", "Gain k", ""],
  ["ti", "Integral time ti", "s"],
  ["td", "Derivative time td", "s"],
  ["ms", "Sensitivity peak", ""],
  ["gain_margin", "Gain margin", ""],
  ["delay_margin", "Delay margin", "s"],
  ["overshoot", "Overshoot", "%"],
  ["settling_time", "Settling time", "s"],
  ["load_iae", "IAE after a unit load", "{y} s"],
  ["output_noise", "Noise on the output", "{u}"],
];

const part = (name) => byId(`autotune-${name}`);
const sentence = (text) => text[0].toUpperCase() + text.slice(1);
const percent = (share) => `${Math.round(100 * share)} %`;
const duration = (s) => (s < 600 ? `${Math.round(s)} s` : s < 7200 ? `${Math.round(s / 60)} min` : `${(s / 3600).toFixed(1)} h`);

export class Autotune {
  #name;
  #meta;
  #loop;
  #status; // this loop's entry in the rig's status, if it has one
  #details = null; // of the last autotune that has ended
  #fetched = null; // its number
  #view = "closed"; // or "start", or "attempt"

  constructor() {
    byId("open-autotune").onclick = () => this.#show(this.#status ? "attempt" : "start", true);
    part("again").onclick = () => this.#show("start", true);
    part("close").onclick = () => this.#show("closed");
    part("drain").onchange = () => this.#draw();
    part("start").onclick = () => this.#start();
    part("abort").onclick = () => this.#send("/abort", {}, "The autotune is aborted.");
    part("speed").oninput = () => this.#showChoice();
    part("apply").onclick = () => {
      const auto = this.#loop.mode !== "auto" && part("auto").checked;
      this.#send("/apply", { choice: this.#choice, auto }, `${this.#name} is retuned.`);
    };
    part("save").onclick = async () => {
      const answer = await this.#send("/save", { choice: this.#choice }, "Saved to the rig file.", 60000);
      if (answer) setText(part("notes"), answer.notes.join(" "));
    };
  }

  get #choice() {
    return Number(part("speed").value);
  }

  get #isTank() {
    return this.#meta.faceplate?.drawing === "tank";
  }

  open(name) {
    this.#name = name;
    this.#status = this.#details = this.#fetched = null;
    this.#view = "closed";
    setText(part("error"), "");
  }

  render(meta, loop, status) {
    this.#meta = meta;
    this.#loop = loop;
    this.#status = status;
    if (status?.state === "running") this.#view = "attempt";
    else if (status && this.#view === "attempt" && this.#fetched !== status.number) this.#fetch(status.number);
    this.#draw();
  }

  #show(view, focus = false) {
    this.#view = view;
    part("drain").checked = false; // consent is given afresh each time
    setText(part("error"), "");
    this.#draw();
    (focus ? part("title") : byId("open-autotune")).focus();
  }

  async #start() {
    const request = this.#isTank ? { drain: part("drain").checked } : { pi: part("pi").checked };
    try {
      if (part("time-scale").value.trim()) request.time_scale = typedNumber(part("time-scale").value);
    } catch (error) {
      return setText(part("error"), error.message);
    }
    await this.#send("", request, `${this.#name}: the autotune has started.`, 30000);
  }

  /** Resolves to the answer, or to null if it was refused. */
  async #send(action, body, done, patience) {
    setText(part("error"), "");
    try {
      const answer = await post(`${loopPath(this.#name)}/autotune${action}`, body, patience);
      if (!action) this.#view = "attempt";
      tell(done);
      return answer;
    } catch (error) {
      setText(part("error"), worded(error.message));
      return null;
    }
  }

  async #fetch(number) {
    const name = this.#name;
    this.#fetched = number;
    try {
      const details = await get(`${loopPath(name)}/autotune`);
      if (name !== this.#name) return;
      this.#details = details;
    } catch {
      this.#fetched = null;
      return;
    }
    const { result, warnings } = this.#details;
    setText(part("notes"), worded([...warnings, ...(result?.warnings ?? [])].join(" ")));
    this.#draw();
    if (!result) return;
    Object.assign(part("speed"), { max: result.choices.length - 1 }).value = this.#status.applied ?? result.tried;
    setText(part("model"), result.summary);
    this.#showChoice();
    drawEvidence(part("evidence"), result, this.#meta);
  }

  #draw() {
    const status = this.#view === "attempt" ? this.#status : null;
    const running = status?.state === "running";
    const details = status && !running && this.#details?.number === status.number ? this.#details : null;
    byId("autotune").hidden = this.#view === "closed";
    part("before").hidden = this.#view !== "start";
    part("running").hidden = !running;
    part("result").hidden = !details?.result;
    part("close").hidden = running;
    part("again").hidden = part("notes").hidden = !details;
    part("for-pid").hidden = this.#isTank;
    part("for-tank").hidden = !this.#isTank;
    part("start").disabled = this.#isTank && !part("drain").checked;
    part("auto-row").hidden = this.#loop.mode === "auto";
    setText(byId("autotune-state"), this.#status ? { running: percent(this.#status.progress), passed: "passed its trial", failed: "ended with no change" }[this.#status.state] : "");
    setText(part("verdict"), running ? `${sentence(status.stage)}, after ${duration(status.seconds)}.` : details ? verdict(details) : "");
    if (running) part("progress").value = status.progress;
    if (details?.result) setText(part("standing"), standing(this.#choice, details.result, status));
  }

  #showChoice() {
    const { result } = this.#details;
    const [before, after] = [result.before, result.choices[this.#choice]].map((each) => each && { ...each.settings, ...each });
    const cell = (each, key) => make("td", { className: "number" }, each?.[key] == null ? "\u2013" : String(Number(each[key].toPrecision(3))));
    const rows = ROWS.filter(([key]) => key in after).map(([key, label, unit]) => {
      const shown = unit.replace("{y}", () => this.#meta.unit).replace("{u}", () => this.#meta.output_unit);
      return make("tr", {}, make("th", { scope: "row" }, label), cell(before, key), cell(after, key), make("td", { className: "quiet" }, shown));
    });
    part("figures").replaceChildren(...rows);
    part("unstable").hidden = before?.stable !== false;
    part("speed").ariaValueText = after.ms ? `sensitivity peak ${after.ms.toFixed(1)}` : `settling time ${short(after.settling_time)} s`;
    drawPrediction(part("prediction"), before, after, this.#meta);
    this.#draw();
  }
}

function verdict({ failure, result, seconds }) {
  if (failure) return `The settings are as they were: ${worded(failure)}`;
  const { mismatch, allowed } = result.trial;
  return `The live trial was within ${percent(mismatch)} of its prediction, where ${percent(allowed)} is allowed. It all took ${duration(seconds)}.`;
}

function standing(choice, { tried }, { applied, saved }) {
  const trial = choice === tried ? "Tried on the loop" : choice < tried ? "Gentler than the settings that were tried" : "Faster than the settings that were tried";
  return `${trial}. ${choice === applied ? "Applied" : "Not applied"}, ${choice === saved ? "saved" : "not saved"}.`;
}
