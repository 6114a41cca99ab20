"""The promises of docs/faults.md, as checks on what can be seen from outside.

They know the rig file's table, the commands that were accepted, the faults that were injected, the
PLC's words, and the samples and alarms that were published. They read none of a loop's own state.
"""

import math
from collections import deque

from tests.promises.rigs import ON, RUN, TIMEOUT
from tests.promises.world import INPUT_FAULTS, PLC_FAULTS

SLACK = 0.15  # outputs this close are the same
NOW = 3.5  # s, beyond two periods, for which a command counts as asked for now
# While one of these lasts, the PC has no good reading from that PLC.
BLINDING = ("silence", "server down", "lost replies", "garbled", "exception 2", "exception 4")


class Ledger:
    """What has been asked of one loop, and what has been seen of it."""

    def __init__(self, name, table):
        self.name, self.table = name, table["loops"][name]
        self.safe, self.period = self.table["safe_output"], self.table["period"]
        self.secondary = self.table["output"].partition("loops.")[2]
        self.sensor_plc = table["signals"][self.table["measure"]]["plc"]
        self.interlock = next(iter(self.table.get("interlocks", ())), None)
        self.auto = self.table["mode"] == "auto"
        self.latched = self.overruled = False
        self.expires = None  # when the time limit of its manual output is up
        self.owed = None  # the manual output that an experiment must give back
        self.before = self.safe  # the same, or the output that it was on its way to
        self.restarted = False  # a run has ended during that experiment
        self.told = False  # an alarm of this loop has been raised since that experiment began
        self.forget()

    def forget(self):
        """A run has ended."""
        self.experiment = self.has_written = False
        self.may_experiment = None  # what has been started on it: "autotune" or "test"
        self.held = None  # the output that an autotune took from the law, until it first moves it
        self.asked, self.asked_at = self.safe, -math.inf
        self.last = None  # sample
        self.measured = deque(maxlen=10)  # the latest good readings
        self.last_at = self.earlier_at = 0.0  # the times of the last two scans
        self.since = {}

    def lasted(self, key, condition, now):
        """For how long a condition has been true at every scan. Negative while it is false."""
        if not condition:
            self.since.pop(key, None)
            return -1.0
        return now - self.since.setdefault(key, now)

    def is_fresh(self, now):
        return now - self.asked_at <= 2 * self.period + NOW

    def is_between(self, value, end):
        return min(self.safe, end) - SLACK <= value <= max(self.safe, end) + SLACK


class Oracles:
    def __init__(self, world):
        self.world = world
        self.loops = {name: Ledger(name, world.table) for name in world.table["loops"]}
        self._by_output = {ledger.table["output"]: ledger for ledger in self.loops.values()}
        self._fault_seen = {}  # each kind of fault: when it was last there
        self._link_alarms = []
        self._broken = []
        self.seen = set()  # which cases the run has reached
        world.on_write, world.on_sample, world.on_event = self._write, self._sample, self._event
        world.on_switch = self._switch
        self._switched = None  # the time and new state of the relay's last edge

    def require(self, condition, promise, text):
        """Kept for later, because the product's own handlers would catch an exception."""
        if not condition:
            self._broken.append(f"promise {promise} at {self.world.time:.1f} s: {text}")

    def verdict(self):
        assert not self._broken, self._broken[0]

    def run_starts(self):
        plc = self.world.main
        self._held_at_start = {output: plc.command(output) for output in plc.safe}
        for ledger in self.loops.values():
            if ledger.expires is not None:  # the script that set the limit cannot be waited for
                self.commanded(ledger.name, {"safe": True})
                ledger.expires = -math.inf

    def commanded(self, name, command):
        """A command was accepted."""
        for ledger in [self.loops[name]] if name else self.loops.values():
            if command.get("reset") and ledger.latched:
                ledger.latched = ledger.overruled = False
                ledger.since.clear()
            if command.get("mode") == "manual" and ledger.last and ledger.auto:
                ledger.asked, ledger.asked_at = ledger.last.output, self.world.time
            if command.get("safe") or command.get("mode") == "auto" or "output" in command:
                limit = command.get("time_limit")
                ledger.owed, ledger.expires = None, limit and self.world.time + limit
                ledger.restarted = False
            if command.get("safe") or "mode" in command:
                ledger.auto, ledger.experiment = command.get("mode") == "auto", False
            if command.get("safe"):
                ledger.asked, ledger.overruled = ledger.safe, ledger.latched
                self.world.published.pop(ledger.table["output"], None)
                if ledger.secondary:
                    self.commanded(ledger.secondary, command)
            if "output" in command:
                ledger.asked, ledger.asked_at = command["output"], self.world.time
            ledger.since["commanded"] = self.world.time

    def faults_changed(self):
        self._fault_seen |= {kind: self.world.time for kind, _ in self.world.faults}

    def recently(self, *kinds):
        self.faults_changed()
        return any(
            self.world.time - self._fault_seen.get(kind, -99) < 3 * TIMEOUT for kind in kinds
        )

    def _blind(self, ledger):
        faults = self.world.faults
        cut_off = any(
            (kind, plc) in faults for kind in BLINDING for plc in ("main", ledger.sensor_plc)
        )
        broken = ("broken wire", ledger.table["measure"]) in faults
        return cut_off or (broken and ("stop", ledger.sensor_plc) not in faults)

    # Promise 1: an output leaves its safe value only because something asks for it now.

    def _write(self, output, before, after):
        ledger = self._by_output[output]
        if ledger.since.pop("overwritten", None):  # the word has another writer's value
            before = ledger.last.output
        # A fault can put the take-over off. A loop in auto then still goes on from what it finds.
        is_starting = not ledger.last or (ledger.auto and not ledger.has_written)
        takes_over = is_starting and ledger.is_between(after, self._held_at_start[output])
        ledger.has_written = True
        if not (takes_over or ledger.is_between(after, before)):
            self._moves_from_safety(ledger, before, after)
            self.require(not self.world.main.has("rival") or self._just("rival"), 1, "a fight")

    def _switch(self, relay, was_on, on, duty):
        """A write to a relay's coil. `duty` is the output that its loop last published."""
        world, ledger = self.world, self._by_output[relay]
        is_safe = on == bool(ledger.safe)
        if on == was_on:
            return
        self.seen.add("a pulse")
        if not is_safe:
            self.require(duty != ledger.safe, 1, f"{relay} left its safe state unasked")
            silence = world.time - ledger.last_at
            is_current = world.scanning or silence <= ledger.period + TIMEOUT
            self.require(is_current, 1, f"{relay} was switched by an old command")
        if self._switched and self._switched[1] == was_on:
            least = world.main.relays[relay]["min_on" if was_on else "min_off"]
            is_early = world.time - self._switched[0] < least - 1e-3
            regulates = ledger.auto and world.published.get(relay, (0, False))[1]
            undisturbed = not (world.active_alarms() or self.recently(*PLC_FAULTS))
            may_be_early = is_safe and not (regulates and undisturbed)
            self.require(not is_early or may_be_early, 4, f"{relay} switched before its least time")
        self._switched = world.time, on

    def _check_words(self, ledger, sample, can_write):
        """At rest, a relay is in its safe state at once, and a drive runs only for a flow."""
        plc, output, now = self.world.main, ledger.table["output"], self.world.time
        rests = sample.output == ledger.safe and sample.mode in ("manual", "fault", "tripped")
        writes = can_write and not (self.recently(*PLC_FAULTS) or sample.seq < 5)
        if not (rests and writes and now - self.world.awake_since > 2 * TIMEOUT):
            return
        if output in plc.relays:
            self.require(plc.coils[output] == bool(ledger.safe), 4, f"{output} is not safe")
        if output in plc.drives:
            self.seen.add("a drive at rest")
            runs = plc.memory[RUN] == ON
            self.require(runs == bool(ledger.safe), 4, f"the run word of {output} is wrong")

    def _just(self, kind):
        return self.world.time - self.world.faults[kind, "main"] < TIMEOUT / 3 + 0.5

    def _moves_from_safety(self, ledger, before, after):
        world, table, last = self.world, ledger.table, ledger.last
        text = f"{ledger.name} went from {before:.1f} to {after:.1f}"
        alarms = world.active_alarms()
        own = ledger.interlock and ledger.interlock.get("output")
        if own and abs(after - own) < SLACK and f"loops.{ledger.name}.interlock.switch" in alarms:
            self.require(not ledger.overruled, 1, f"{text}, though `safe` overruled the trip")
            self.seen.add("a trip's output")
            return
        low, high = table.get("output_limits", (0, 100))
        enters_limits = (
            min(abs(after - low), abs(after - high)) < SLACK and not low <= before <= high
        )
        if ledger.is_fresh(world.time) and (
            ledger.is_between(after, ledger.asked) or enters_limits
        ):
            self.seen.add("a manual move")
        elif ledger.restarted and not (ledger.auto or ledger.experiment):
            self.require(ledger.is_between(after, ledger.before), 1, f"{text} after a restart")
            self.require(abs(before - ledger.safe) > SLACK, 1, f"{text}, from safe, by a restart")
        elif f"loops.{ledger.name}.sensor_test" in alarms and ledger.auto:
            return
        else:
            self.require(ledger.auto or ledger.experiment, 1, f"{text}, and nothing asked for it")
            # Until its first beat the PLC overwrites the command, so the second scan repeats it.
            repeats = last and last.seq == 0 and abs(after - last.output) < SLACK
            self.require(repeats or not self._blind(ledger), 1, f"{text} with no reading")
            if not (ledger.experiment or ledger.secondary) and (not last or last.mode == "fault"):
                self.require(enters_limits, 1, f"{text} in the first scan of auto")
        self.require(low - SLACK <= after <= high + SLACK, 4, f"{text}, past output_limits")
        if last and "rate_limit" in table and not enters_limits:
            # A late scan makes up for the time that it has missed.
            most = table["rate_limit"] * (world.time - ledger.earlier_at + ledger.period)
            step = min(abs(after - before), abs(after - last.output))
            self.require(step <= most + SLACK, 4, f"{text}, past rate_limit")

    def _sample(self, sample):
        world, ledger = self.world, self.loops[sample.loop]
        alarms = world.active_alarms()
        own = {alarm for alarm in alarms if alarm.startswith(f"loops.{ledger.name}.")}
        self.seen |= {str(sample.mode), *(alarm.split(".")[2] for alarm in alarms if "." in alarm)}
        if f"loops.{ledger.name}.sensor_test" in own and ledger.last:
            # After a test, the output goes back to where it was.
            if not ledger.is_between(ledger.last.output, ledger.asked):
                ledger.asked = ledger.last.output
            ledger.asked_at = world.time
        if ledger.secondary:
            self._check_primary(ledger, sample, own)
        else:
            self._check_output(ledger, sample, alarms, own)
        self._check_mode(ledger, sample, own)
        self._check_trips(ledger, sample)
        self._check_what_was_lent(ledger, sample)
        if ledger.last and sample.mode == "manual" and ledger.is_fresh(world.time):
            progress = abs(ledger.asked - ledger.last.output) - abs(ledger.asked - sample.output)
            if progress > SLACK:  # a move at the rate limit is still the same move
                ledger.asked_at = world.time
        ledger.last, ledger.last_at, ledger.earlier_at = sample, world.time, ledger.last_at
        self.verdict()

    def _check_primary(self, ledger, sample, own):
        inner, last = self.loops[ledger.secondary], ledger.last
        settled = inner.last and inner.last.seq > 4 and inner.last.mode == "auto" and inner.auto
        steady = ledger.lasted("inner auto", settled, self.world.time) > 2
        if last and not ledger.is_between(sample.output, last.output):
            fresh = self.world.time - inner.since.get("commanded", -99) < 3
            if steady and not fresh:  # otherwise it may be following its secondary
                self._moves_from_safety(ledger, last.output, sample.output)
        idle = sample.mode == "auto" and inner.last and inner.last.mode in ("manual", "tripped")
        if ledger.lasted("idle", idle, self.world.time) > 2 * ledger.period:
            self.require(own or inner.auto, 2, f"{ledger.name} has no effect, and no alarm")

    # Promise 2: whenever a loop is not doing what its mode says, an alarm stands and says why.

    def _check_mode(self, ledger, sample, own):
        name, mode = ledger.name, sample.mode
        if mode in ("hold", "fault", "tripped"):
            self.require(own, 2, f"{name} is in {mode} with no alarm")
        if sample.quality == "stale" and not self.world.faults:
            woke = self.world.awake_since and self.world.time - self.world.awake_since < 4 * TIMEOUT
            self.require(woke or self.recently(*PLC_FAULTS), 3, f"{name} is stale for no reason")
        ledger.auto &= mode != "tripped"
        self.require(mode != "auto" or ledger.auto, 1, f"{name} went to auto by itself")
        self.require(mode != "manual" or not ledger.auto, 3, f"{name} did not return to auto")

    def _check_output(self, ledger, sample, alarms, own):
        world, plc, name, output = self.world, self.world.main, ledger.name, ledger.table["output"]
        now, last, period = world.time, ledger.last, ledger.period
        working = sample.mode in ("auto", "manual", "experiment")
        apart = working and abs(plc.applied(output) - sample.output) > SLACK
        silent = not (own or any(alarm.startswith("plcs.main") for alarm in alarms))
        if ledger.lasted("apart", apart and silent, now) > TIMEOUT + 2 * period:
            self.require(
                now - world.awake_since < 2 * TIMEOUT, 2, f"{name}'s output is not applied"
            )
        unwritten = plc.has("writes time out") or plc.has("outputs refused")
        has_to_write = apart or not plc.writes_on_change
        if ledger.lasted("unwritten", unwritten and working and has_to_write, now) > 2 * period + 1:
            self.require(now - world.awake_since < 2 * TIMEOUT, 2, f"{name} cannot write")
        if (
            last
            and sample.mode == last.mode == "manual"
            and abs(sample.output - last.output) > SLACK
        ):
            asked = (
                max(ledger.asked_at, ledger.since.get("commanded", -99)) >= ledger.last_at - 1e-6
            )
            ramping = abs(ledger.asked - sample.output) < abs(ledger.asked - last.output)
            told = any(alarm["loop"] == name for alarm in world.engine.alarms.status())
            self.require(asked or ramping or told, 2, f"{name}'s manual output moved, unannounced")

        # Promise 4, for `grace` and the watchdog.
        running = abs(plc.command(output) - ledger.safe) > SLACK
        can_write = not any(
            map(plc.has, (*BLINDING, "writes time out", "outputs refused", "rival"))
        )
        self._check_words(ledger, sample, can_write)
        overdue = ledger.lasted("blind", self._blind(ledger), now) >= ledger.table["grace"] + period
        if ledger.lasted("unsafe", overdue and running and can_write, now) > 2 * period:
            self.require(False, 4, f"{name} runs on after its grace")
        stuck = plc.beat and running and (unwritten or (plc.has("stop") and can_write))
        if ledger.lasted("stuck", stuck and not plc.has("rival"), now) > 3 * (TIMEOUT + period):
            hidden = plc.has("stop") or now - world.awake_since < 4 * TIMEOUT
            self.require(hidden and unwritten, 4, f"the watchdog has not stopped {name}")

    # An experiment gives each loop back as it was.

    def follow(self, run, ledger, *, keep):
        """Note how an autotune ends. With `keep`, a success is a command to go to auto."""

        def after_scan(_):
            if not run.ended:
                return
            listeners.remove(after_scan)
            ledger.since.pop("unattended", None)
            self.require("internal" not in (run.failure or ""), 3, run.failure)
            self.seen.add("a failed autotune" if run.failure else "a passed autotune")
            if keep and not run.failure:
                ledger.auto, ledger.owed, ledger.expires = True, None, None

        listeners = self.world.engine.journal.sample_listeners
        listeners.append(after_scan)

    def _experiment_starts(self, ledger):
        self.require(ledger.may_experiment, 1, f"an experiment took {ledger.name} by itself")
        ledger.experiment = True
        is_pid = ledger.table.get("controller", {}).get("kind") == "pid"  # a tank is drained first
        if ledger.may_experiment == "autotune" and ledger.auto and is_pid:
            seen = ledger.measured
            is_steady = len(seen) == seen.maxlen and abs(seen[-1] - seen[0]) < 3
            is_rippling = ledger.table["output"] in self.world.main.relays
            excused = is_rippling or self.recently(*PLC_FAULTS, *INPUT_FAULTS)
            self.require(is_steady or excused, 4, "an autotune took the output in a transient")
        for each in self.loops.values():
            is_affected = each is ledger or (each.secondary == ledger.name and ledger.auto)
            if is_affected and not each.auto and each.owed is None:
                output = self.world.published.get(each.table["output"], [each.safe])[0]
                # An output that a command has only just given may not have been reached.
                each.before = each.asked if each.is_fresh(self.world.time) else output
                each.owed = output if output == each.before else None
                each.told = each.restarted = False

    def _experiment_ends(self, ledger):
        ledger.experiment = False
        ledger.asked_at = ledger.since["commanded"] = self.world.time
        if not ledger.auto:
            ledger.asked = ledger.before

    def _check_what_was_lent(self, ledger, sample):
        name, now, inner = ledger.name, self.world.time, self.loops.get(ledger.secondary)
        is_late = ledger.expires is not None and now > ledger.expires and sample.mode == "manual"
        if ledger.lasted("expired", is_late and sample.output != ledger.safe, now) > ledger.period:
            self.require(False, 4, f"{name} runs on after its time limit")
        if sample.measurement is not None:
            ledger.measured.append(sample.measurement)
        if sample.mode == "experiment":
            unattended = ledger.lasted("alone", "unattended" in ledger.since, now)
            self.require(unattended <= ledger.period, 1, "an autotune goes on with nobody there")
            is_first = not ledger.last or ledger.last.mode != "experiment"
            ledger.held = sample.output if is_first or ledger.held == sample.output else None
        inner_mode = inner and inner.last and inner.last.mode
        if sample.mode in ("fault", "tripped") or inner_mode in ("manual", "fault", "tripped"):
            ledger.owed = None
        is_back = sample.mode == "manual" and inner_mode in (None, "auto") and sample.seq > 2
        stands = is_back and ledger.last and ledger.last.output == sample.output
        if ledger.lasted("stands", stands, now) >= 2 * ledger.period and ledger.owed is not None:
            text = f"{name} was left at {sample.output:.1f}, and not at {ledger.owed:.1f}"
            self.require(ledger.is_between(sample.output, ledger.owed), 1, text)
            self.require(abs(sample.output - ledger.owed) < SLACK or ledger.told, 2, text)
            self.require(not ledger.restarted or ledger.told, 2, "a silent restart")
            self.seen.add("an output given back")
            ledger.owed = None

    def _event(self, event):
        if event.source == "schedule":
            ledger = self.loops[event.subject]
            is_lent = ledger.experiment and ledger.last.mode == "experiment"
            self.require(not is_lent, 2, "a schedule did not wait")
        if event.kind == "mode":
            ledger = self.loops[event.subject]
            mode = event.text.partition(":")[0].split()[-1]
            if mode == "experiment" and not ledger.experiment:
                self._experiment_starts(ledger)
            elif mode in ("manual", "auto") and ledger.experiment:
                self._experiment_ends(ledger)
            elif mode in ("fault", "tripped"):
                ledger.experiment, ledger.expires = False, None
        if event.kind == "mode" and event.text.startswith("hold to fault"):
            ledger = self.loops[event.subject]
            ledger.auto &= ledger.table["after_fault"] == "resume"
        if event.kind != "alarm" or not event.text.startswith("raised"):
            return
        world = self.world
        if event.subject.startswith("loops."):
            self._loop_alarm(self.loops[event.subject.split(".")[1]], event)
        if event.subject == "plcs.main.stopped":
            refused = "exception 2", "exception 4", "outputs refused", "rival"
            self.require(self.recently("stop", *refused), 2, "a false `stopped` alarm")
        if event.subject == "plcs.main.rival":
            self.require(
                "rival" in self._fault_seen or world.main.has("rival"), 2, "a false `rival` alarm"
            )
        if event.subject == "plcs.main.link" and world.main.has("writes time out"):
            began = max(world.faults["writes time out", "main"], world.awake_since)
            self._link_alarms = [*(t for t in self._link_alarms if t > began), world.time]
            disturbed = self.recently(*BLINDING, "rival")
            self.require(len(self._link_alarms) < 3 or disturbed, 2, "the link's alarm flaps")
        self.require(not event.subject.endswith(".internal"), 3, event.text)

    def _loop_alarm(self, ledger, event):
        ledger.told = True
        if f"the output is {ledger.safe:.4g}, as in the PLC" in event.text:
            ledger.before, ledger.owed = ledger.safe, ledger.owed and ledger.safe
        if "time limit is up" in event.text:
            is_due = ledger.expires is not None and self.world.time >= ledger.expires - 1e-6
            self.require(is_due, 4, f"{ledger.name} had no time limit that was up")
            self.commanded(ledger.name, {"safe": True})
            self.seen.add("a time limit")
        holds = ledger.may_experiment == "autotune" and ledger.auto and ledger.held is not None
        if event.subject.endswith(".trip_high") and ledger.experiment and holds:
            excused = self.recently(*PLC_FAULTS, *INPUT_FAULTS) or len(self.loops) > 1
            self.require(excused, 4, f"an autotune held {ledger.held:.1f} until the trip")
        by_model = event.subject.endswith((".implausible", ".model")) and "frozen" not in event.text
        is_tank = ledger.table.get("controller", {}).get("kind") == "tank"
        in_open_loop = self.world.engine.loop_status(ledger.name)["source"] == "experiment"
        self.require(
            not (by_model and is_tank and ledger.experiment and in_open_loop),
            3,
            "the old model judged an experiment",
        )

    # Promise 4: a safeguard that is set acts.

    def _check_trips(self, ledger, sample):
        world, name, now = self.world, ledger.name, self.world.time
        tripped = sample.mode == "tripped"
        self.require(tripped or not ledger.latched, 4, f"{name}'s trip cleared with no reset")
        ledger.latched = tripped
        readable = sample.quality == "good"
        if trip := ledger.table.get("trip_high"):
            plc = world.plcs[ledger.sensor_plc]
            above = (
                readable
                and plc.memory[plc.at[ledger.table["measure"]]] > 4100 + 160 * trip["limit"]
            )
            if ledger.lasted("high", above, now) > trip["delay"] + 2 * ledger.period:
                self.require(tripped or now - world.awake_since < 9, 4, f"{name} did not trip")
        met = ledger.interlock and readable and ("on", "switch") in world.faults
        trusted = not any(map(world.main.has, PLC_FAULTS))
        if ledger.lasted("interlock", met and trusted, now) > 2 * ledger.period:
            self.require(tripped, 4, f"{name}'s interlock did not act")
        if tripped:
            allowed = ledger.safe, (ledger.interlock or {}).get("output")
            self.require(sample.output in allowed, 4, f"{name} is tripped at {sample.output}")

    # Promise 3: after a fault ends, nothing stays degraded.

    def degraded(self):
        """What is still wrong, other than what waits for a person."""
        alarms = self.world.active_alarms()
        held_down = {each.secondary for each in self.loops.values() if each.latched}
        wrong = {a for a in alarms if a.startswith("plcs.") or a.endswith(".readback")}
        for name, ledger in self.loops.items():
            faulty = f"loops.{name}.fault" in alarms or ledger.last.mode in ("hold", "fault")
            if faulty and name not in held_down:
                wrong.add(f"{name} is in {ledger.last.mode}")
        return wrong
