from . import (
    analyses,
    constraints,
    criteria,
    estimators,
    families,
    likelihoods,
    monitors,
    plots,
    procedures,
    replacements,
    rules,
    solvers,
    targets,
    weights,
)
from .conduct.analysis import Analysis, analyze
from .conduct.next_patient import NextPatient, next_patient
from .conduct.patients import Patients
from .engine.conformance import check_procedure
from .engine.single import TrialRun, run_trial
from .errors import InputError, JaxcaraWarning, SolveError
from .model.parameters import Parameters
from .model.prior import Prior
from .model.ranges import Range
from .model.scenario import Scenario
from .optimize.solution import Solution, Status
from .report.page import write_report
from .report.spreadsheets import simulate_patients, write_csv
from .search.calibration import Calibration, calibrate
from .search.gradient import Gradient, gradient
from .search.objectives import value_and_grad
from .search.tuning import tune
from .search.tuning_task import Tuning
from .simulation.grid import simulate_grid
from .simulation.moments import Measure
from .simulation.over_prior import PriorSimulation, simulate_prior
from .simulation.results import Simulation
from .simulation.simulate import simulate
from .sizing.frontier import Frontier, frontier
from .sizing.power import power, sample_size, survival_size
from .study.earlier import EarlierTrial, read_earlier_trial
from .study.study import Study, read_study
from .tables.running import read_patients
from .targets.batch import solve_many
from .targets.planning import solve
from .theory.asymptotics import Asymptotics, asymptotics
from .theory.sensitivity import Sensitivity, sensitivity
from .theory.urn_theory import UrnTheory, urn_theory

__version__: str

__all__ = [
    "Analysis",
    "Asymptotics",
    "Calibration",
    "EarlierTrial",
    "Frontier",
    "Gradient",
    "InputError",
    "JaxcaraWarning",
    "Measure",
    "NextPatient",
    "Parameters",
    "Patients",
    "Prior",
    "PriorSimulation",
    "Range",
    "Scenario",
    "Sensitivity",
    "Simulation",
    "Solution",
    "SolveError",
    "Status",
    "Study",
    "TrialRun",
    "Tuning",
    "UrnTheory",
    "analyses",
    "analyze",
    "asymptotics",
    "calibrate",
    "check_procedure",
    "constraints",
    "criteria",
    "estimators",
    "families",
    "frontier",
    "gradient",
    "likelihoods",
    "monitors",
    "next_patient",
    "plots",
    "power",
    "procedures",
    "read_earlier_trial",
    "read_patients",
    "read_study",
    "replacements",
    "rules",
    "run_trial",
    "sample_size",
    "sensitivity",
    "simulate",
    "simulate_grid",
    "simulate_patients",
    "simulate_prior",
    "solve",
    "solve_many",
    "solvers",
    "survival_size",
    "targets",
    "tune",
    "urn_theory",
    "value_and_grad",
    "weights",
    "write_csv",
    "write_report",
]
