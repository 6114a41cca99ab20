"""A rig's PLCs and process together, on any clock."""

import math

from rigloop.rig.schema import Rig
from rigloop.sim.plants.process import Process
from rigloop.sim.plc.plc import SimulatedPlc


class SimulatedRig:
    def __init__(self, rig: Rig, seed: int | None = None) -> None:
        self.process = Process(rig)
        seed = rig.sim.seed if seed is None else seed
        self.plcs = {name: SimulatedPlc(rig, name, self.process, seed) for name in rig.plcs}

    def advance_to(self, time: float) -> None:
        """Move on to `time`, pausing wherever a timer runs out, and sample the inputs."""
        plcs = self.plcs.values()
        reached = -math.inf
        while reached < time:
            reached = time
            for plc in plcs:
                if plc.due < reached:
                    reached = plc.due
            self.process.advance_to(reached)
            for plc in plcs:
                if plc.has_laws and plc.due <= reached:  # the PLC's own law needs fresh inputs
                    plc.scan_inputs()
                # Each write runs the program. Between writes, only a stop or a timer matters.
                if plc.faults or plc.stopped or plc.due <= reached:
                    plc.run_program()
        for plc in plcs:
            plc.scan_inputs()
