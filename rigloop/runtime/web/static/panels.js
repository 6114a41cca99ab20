// What every view shows: alarms, events, health, and the simulator's switches.

import { command, download, get } from "./api.js";
import { byId, make, markAlarm, setPressed, setText, showList, tell, worded } from "./dom.js";
import { clockTime, counted, dateTime } from "./format.js";

const MOST_ALARMS_SHOWN = 50;
const MOST_EVENTS_SHOWN = 200;
const STATE_WORDS = { unacknowledged: "active", acknowledged: "active, acknowledged", returned: "cleared" };

export class Panels {
  #events = [];
  #fetchingEvents = false;
  #switches = [];

  constructor(rig) {
    byId("alarm-summary").onclick = () => byId("alarms-card").focus();
    byId("acknowledge-all").onclick = () => command("set", { acknowledge: true }, "Acknowledged.");
    byId("events-csv").onclick = () => download("events.csv", `${rig.name} events.csv`);
    byId("history-csv").onclick = () => download("history.csv", `${rig.name}.csv`);
    for (const [name, labels] of Object.entries(rig.faults)) {
      const button = make("button", { type: "button" });
      button.onclick = () => {
        const on = button.getAttribute("aria-pressed") !== "true";
        command(`faults/${name}`, { on }, `${button.textContent}: done.`);
      };
      this.#switches.push({ name, button, ...labels });
      byId("faults").append(button);
      byId("faults").hidden = false;
    }
  }

  render({ status, lost }) {
    showAlarms(status.alarms, lost);
    showList(byId("health"), "health-row", healthRows(status), (row) => row.name, fillHealth);
    for (const { name, button, start_label, end_label } of this.#switches) {
      const on = status.faults.includes(name);
      setText(button, on ? end_label : start_label);
      setPressed(button, on);
    }
    if (!lost) this.#followEvents(status.last_event);
  }

  async #followEvents(last) {
    const known = this.#events[0]?.id ?? 0;
    if (this.#fetchingEvents || last <= known) return;
    this.#fetchingEvents = true;
    const { events } = await get(`events?after=${known}`).catch(() => ({ events: [] }));
    this.#fetchingEvents = false;
    if (known) tellOfSchedule(events);
    this.#events = [...events.reverse(), ...this.#events].slice(0, MOST_EVENTS_SHOWN);
    showList(byId("events"), "event-row", this.#events, (event) => event.id, fillEvent);
  }
}

/** A schedule replaces a typed setpoint, which would otherwise look like a fault. */
function tellOfSchedule(events) {
  const shown = byId("loop-view").hidden ? null : byId("loop-name").textContent;
  const step = events.findLast(({ source, subject }) => source === "schedule" && subject === shown);
  if (step && byId("message").hidden) tell(`${shown}: ${step.text}, from the rig file's schedule.`);
}

function showAlarms(alarms, lost) {
  showList(byId("alarms"), "alarm-row", alarms.slice(0, MOST_ALARMS_SHOWN), (a) => a.id, fillAlarm);
  const more = alarms.length - MOST_ALARMS_SHOWN;
  const none = lost ? "Alarms unknown" : "No alarms";
  setText(byId("alarms-note"), more > 0 ? `And ${more} more.` : alarms.length ? "" : none);
  byId("acknowledge-all").disabled = alarms.every((alarm) => alarm.state === "acknowledged");
  const first = alarms.find((alarm) => alarm.state === "unacknowledged") ?? alarms[0];
  const text = first && `${counted(alarms.length, "alarm")}: ${first.active ? "" : "(cleared) "}${first.message}`;
  markAlarm(byId("alarm-summary"), first);
  setText(byId("alarm-summary"), text ?? none);
}

function fillAlarm(row, alarm) {
  row.className = alarm.state;
  markAlarm(row.querySelector(".priority"), alarm);
  setText(row.querySelector(".priority"), alarm.priority);
  setText(row.querySelector(".what"), alarm.message);
  const detail = [clockTime(alarm.time), alarm.id, STATE_WORDS[alarm.state]];
  setText(row.querySelector(".detail"), detail.join(" \u00b7 "));
  const button = row.querySelector("button");
  button.hidden = alarm.state === "acknowledged";
  button.onclick = () => command("set", { acknowledge: true, alarm: alarm.id }, "Acknowledged.");
}

function fillEvent(row, event) {
  setText(row.querySelector("time"), clockTime(event.time));
  row.title = `${dateTime(event.time)}, ${event.kind}`;
  setText(row.querySelector("b"), event.subject);
  setText(row.querySelector(".what"), worded(inWords(event)));
  setText(row.querySelector(".source"), event.source && `from ${event.source}`);
}

/** A command is recorded as JSON. */
function inWords({ kind, text }) {
  if (kind !== "command" || !text.startsWith("{")) return text;
  return text.replaceAll(/[{}"]|: true/g, "").replaceAll(": ", " ");
}

function healthRows({ plcs, timing, history, mqtt }) {
  const links = Object.entries(plcs).map(([name, plc]) => {
    const state = plc.ok ? (plc.echo_overdue ? "echo overdue" : "linked") : plc.problem ?? "no reply yet";
    const text = `${state}, ${counted(plc.errors, "link error")}`;
    return { name: `PLC ${name}`, text, bad: !plc.ok, title: plc.url };
  });
  const { lateness_median_ms: median, lateness_p99_ms: p99 } = timing;
  const rows = [
    ...links,
    { name: "Scans", text: `${timing.scans} done, ${timing.missed} missed` },
    { name: "Lateness", text: `${median.toFixed(1)} ms median, ${p99.toFixed(1)} ms p99` },
    { name: "History", text: `${history.problem ?? "recording"}, ${history.dropped} dropped`, bad: history.problem },
  ];
  if (mqtt) {
    const text = `${mqtt.connected ? "" : "not "}connected, ${mqtt.waiting} waiting, ${mqtt.dropped} dropped`;
    rows.push({ name: "MQTT", text, bad: !mqtt.connected });
  }
  return [...rows.filter((row) => row.bad), ...rows.filter((row) => !row.bad)];
}

function fillHealth(row, { name, text, bad, title }) {
  row.classList.toggle("bad", Boolean(bad));
  row.title = title ?? "";
  setText(row.querySelector("b"), name);
  setText(row.querySelector(".text"), text);
}
