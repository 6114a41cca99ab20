"""Prints a fit, the same from a log (`identify`) as from a live test (`experiment`)."""

from rigloop.cli._output import print_table, print_text
from rigloop.files.reports import fits, tank_fit
from rigloop.identification.linear.relay_fit import RelayFit
from rigloop.identification.linear.step_fit import StepFit
from rigloop.identification.tank.fit import TankFit


def print_steps_fit(fit: StepFit) -> None:
    print_table(*fits.steps_table(fit))
    print_text(fits.steps_verdict(fit))


def print_relay_fit(fit: RelayFit, rule: str, title: str = "") -> None:
    print_table(*fits.relay_table(fit), title)
    if fit.near_crossover:
        print_table(*fits.settings_table(fit, rule))


def print_tank_fit(fit: TankFit, *, shaped: bool = False) -> None:
    print_text(tank_fit.tank_structure(fit), end="\n\n")
    print_table(*tank_fit.tank_table(fit), tank_fit.tank_equation(fit, shaped=shaped))
    print_text(tank_fit.tank_verdict(fit))
