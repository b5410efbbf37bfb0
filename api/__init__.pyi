# The public names. lazy_loader reads this file at import, as type checkers and editors do.
from .baselines.classical.by_name import classical_scheduler as classical_scheduler
from .baselines.link_solver.frontiers import frontier as frontier
from .baselines.lp_solver.lp import solve_lp as solve_lp
from .baselines.policies.piecewise import RandomizedPolicy as RandomizedPolicy
from .baselines.policies.piecewise import ThresholdPolicy as ThresholdPolicy
from .baselines.replays.fitting import fit_channel as fit_channel
from .baselines.solving.solve import lower_bound as lower_bound
from .baselines.solving.solve import regret as regret
from .baselines.solving.solve import solve as solve
from .common.errors import InputError as InputError
from .common.errors import SolverError as SolverError
from .envs.channels.doppler import clarke_trace as clarke_trace
from .envs.channels.doppler import markov_rayleigh as markov_rayleigh
from .envs.model.blocklength import blocklength_energy as blocklength_energy
from .envs.model.cell import Cell as Cell
from .envs.model.link import Link as Link
from .envs.model.link import random_link as random_link
from .envs.model.traffic import bernoulli_arrivals as bernoulli_arrivals
from .envs.model.traffic import periodic_arrivals as periodic_arrivals
from .envs.model.traffic import poisson_arrivals as poisson_arrivals
from .envs.recordings.arrival_fit import fit_arrivals as fit_arrivals
from .envs.recordings.gain_traces import read_trace as read_trace
from .eval.plots.results import plot as plot
from .eval.probing.derandomization import cells_for as cells_for
from .eval.probing.derandomization import derandomize as derandomize
from .eval.scoring.exact import evaluate as evaluate
from .eval.scoring.exact import structure as structure
from .eval.scoring.latencies import latency as latency
from .eval.scoring.simulation import simulate as simulate
from .learning import learn as learn
from .learning import resume as resume
from .train.benchmark.running import bench as bench
from .train.benchmark.running import load_benchmark as load_benchmark
from .train.runs.folders import load_run as load_run
from .train.saved.loading import load_policy as load_policy

__version__: str
