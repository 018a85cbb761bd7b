"""Compute a case and a plan file from a patient's CT and contours, or write a result as RTDOSE.

It needs the extra `dose`, which brings pyRadPlan. The dose is for research, not for treatment.
"""

import argparse
import math
import time
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, get_args

import numpy as np

from beamtree.cases import checks
from beamtree.cases.arrays import Floats
from beamtree.cases.errors import InputError, naming
from beamtree.cases.importers.guards import parsing
from beamtree.cases.importers.source import Choices
from beamtree.cases.patients.calculation import Calculation, Particle, ring, sphere
from beamtree.cases.patients.kinds import TG119, patient_kind
from beamtree.commands.case_argument import case_in
from beamtree.commands.import_case import check_free, plan_path, write_import
from beamtree.log.terminal import Terminal, counted, duration

_RING = 18
_MAX_TILT = 30.0
_SETTINGS = ("modality", "targets", "body", "grid", "beamlet_size", "rbe")
_FOR_BOTH = ("patient", "out", "force", "result", "case")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    usual = Calculation()
    add = parser.add_argument
    add("patient", type=Path, help=f"a DICOM folder (CT and RTSTRUCT), an OpenKBP one, or {TG119}")
    add("--out", type=Path, required=True, metavar="FILE", help="CASE.npz, or DOSE.dcm")
    add("--force", action="store_true", help="replace files that exist")
    group = parser.add_argument_group("beams")
    add = group.add_mutually_exclusive_group().add_argument
    add("--ring", type=int, metavar="N", help=f"N beams round the patient (default: {_RING})")
    add("--sphere", type=int, metavar="N", help="N beams spread over a band of the sphere")
    add("--gantry", type=float, nargs="+", metavar="DEG", help="beams at these angles")
    add = group.add_argument
    add("--couch", type=float, nargs="+", metavar="DEG", help="for --gantry: one, or one for each")
    add("--max-tilt", type=float, metavar="DEG", help=f"for --sphere (default: {_MAX_TILT:g})")
    add("--modality", choices=get_args(Particle), help=f"(default: {usual.modality})")
    add("--beamlet-size", type=float, metavar="MM", help=f"(default: {usual.beamlet_size:g})")
    add("--rbe", type=float, help="a constant factor on the dose, such as 1.1 (default: 1)")
    add = parser.add_argument_group("structures").add_argument
    names: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "NAME"}
    add("--target", dest="targets", **names, help="what the beams cover (default: the PTVs)")
    add("--body", metavar="NAME", help="the outline (default: the external contour, or the CT's)")
    add("--priority", **names, help="give a shared voxel to the first of these that has it")
    add("--grid", type=float, metavar="MM", help=f"a dose voxel's size (default: {usual.grid:g})")
    add("--sample", type=int, metavar="N", help="keep about N voxels of each structure")
    add("--seed", type=int, help="the seed of the sample (default: 0)")
    add = parser.add_argument_group("scenarios, as further case files").add_argument
    add("--range-error", type=float, metavar="PERCENT", help="all densities up and down by this")
    add("--setup-error", type=float, metavar="MM", help="the isocentre each way on x, y and z")
    add = parser.add_argument_group("RTDOSE").add_argument
    add("--result", type=Path, metavar="DIR", help="write the dose of this run's best plan")
    add("--case", type=Path, metavar="FILE", help="the run's case or plan file, if it has moved")


def run(args: argparse.Namespace) -> int:
    with parsing(args.patient):
        if patient_kind(args.patient) is None:
            raise InputError(
                f"it is no DICOM or OpenKBP folder, nor {TG119}; `beamtree import` reads dose "
                "matrices from other tools"
                if args.patient.exists()
                else "no such folder"
            )
    (_write_dose if args.result else _write_case)(args)
    return 0


def _write_case(args: argparse.Namespace) -> None:
    if args.case or args.out.suffix.lower() == ".dcm":
        raise InputError("to write RTDOSE, give --result with a run's folder")
    plan_path(args.out, args.force)
    gantry, couch = _angles(args)
    asked = Calculation(**{key: v for key in _SETTINGS if (v := getattr(args, key)) is not None})
    errors = args.range_error or 0.0, args.setup_error or 0.0
    numbers = range(1, len(asked.scenarios(*errors)) + 1)
    paths = [args.out.with_stem(f"{args.out.stem}-s{number}") for number in numbers]
    check_free(paths, args.force)
    choices = Choices(overlap=args.priority or "keep", sample=args.sample, seed=args.seed or 0)
    _load_extra()
    from beamtree.cases.patients.computing import Computation, read_patient

    patient, progress = read_patient(args.patient), _Progress()
    with naming(args.patient):
        computation = Computation(patient, asked, progress.step)
        imported = computation.outline(gantry, couch, choices, args.patient.resolve().name)
        scenarios = computation.calculation.scenarios(*errors)
        progress.start(len(gantry) * (1 + len(scenarios)))
        case = computation.with_dose(imported.case, computation.calculation)
    notes = [f"Scenario {p.name}: {words}." for p, words in zip(paths, scenarios, strict=True)]
    if idle := sorted(set(range(case.beam_count)) - set(case.beamlet_beam.tolist())):
        notes.append(
            f"These beams cannot reach the targets: {', '.join(str(b + 1) for b in idle)}."
        )
    further = [partial(computation.with_dose, imported.case, each) for each in scenarios.values()]
    whole = replace(imported, case=case, reading=(*imported.reading, *notes))
    write_import(whole, args.out, args.force, dict(zip(paths, further, strict=True)))


def _write_dose(args: argparse.Namespace) -> None:
    for key, value in vars(args).items():
        if key not in _FOR_BOTH and value is not None:
            flag = "--target" if key == "targets" else f"--{key.replace('_', '-')}"
            raise InputError(f"{flag} is for a new case; --result takes its case's settings")
    if args.out.suffix.lower() != ".dcm":
        raise InputError(f"{args.out}: the name of an RTDOSE file must end in .dcm")
    check_free([args.out], args.force)
    _load_extra()
    from beamtree.cases.patients.computing import Computation, beams_in_use, read_patient
    from beamtree.cases.patients.rtdose import write_rtdose
    from beamtree.store.result_file import load_result  # it brings the solver

    result = load_result(args.result, case_in(args.case) if args.case else None)
    case, plan = result.problem.case, result.plan
    with naming(args.result):
        if plan is None:
            raise InputError("this run has no plan")
        if case.calculation is None:
            raise InputError("its case was not made by `beamtree dose`, so it has no dose grid")
        calculation = Calculation.from_json(case.calculation)
    patient, progress = read_patient(args.patient), _Progress()
    with naming(args.patient):
        computation = Computation(patient, calculation, progress.step)
        progress.start(len(beams_in_use(case, plan.intensity)))
        dose = computation.plan_dose(case, plan.intensity)
    write_rtdose(dose, computation.patient, args.out, effective=calculation.rbe != 1)
    Terminal().print(f"Wrote {args.out}. Its highest dose is {dose.max():.4g} Gy.", soft_wrap=True)


def _angles(args: argparse.Namespace) -> tuple[Floats, Floats]:
    if args.couch and not args.gantry:
        raise InputError("--couch is for --gantry")
    if args.sphere is not None:
        return sphere(args.sphere, _MAX_TILT if args.max_tilt is None else args.max_tilt)
    if args.max_tilt is not None:
        raise InputError("--max-tilt is for --sphere")
    if not args.gantry:
        return ring(_RING if args.ring is None else args.ring)
    gantry = checks.reals(args.gantry, "--gantry", lowest=-math.inf)
    couch = checks.reals(args.couch or [0], "--couch", lowest=-math.inf)
    if len(couch) > 1:
        checks.check_length(couch, "--couch", len(gantry), "gantry angles")
    return gantry, np.resize(couch, len(gantry))


def _load_extra() -> None:
    try:
        import_module("beamtree.cases.patients.computing")
    except Exception as error:  # a wrong version of pydantic fails in other ways than ImportError
        cause = " ".join(str(error).split())
        raise InputError(
            f"this command needs pyRadPlan: pip install 'beamtree[dose]' ({cause:.120})"
        ) from error


class _Progress:
    """A line for each beam, so that a log file shows it as well as a terminal does."""

    def start(self, total: int) -> None:
        self._console = Terminal(expendable=True)
        self._total, self._done, self._started = total, 0, time.monotonic()
        self._console.print(f"Computing the dose of {counted(total, 'beam')}.")

    def step(self) -> None:
        self._done += 1
        spent = time.monotonic() - self._started
        left = spent / self._done * (self._total - self._done)
        outlook = f", about {duration(left)} left" if self._done < self._total else "\n"
        self._console.print(f"  {self._done} of {self._total} after {duration(spent)}{outlook}")
