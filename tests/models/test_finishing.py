"""The beam sets that the shared ascent cannot decide."""

import threading
from concurrent.futures import Future
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from beamtree import NodeDone, Strategy, phantom_problem, solve
from beamtree.models.ascent.finishing import Finishing
from beamtree.models.dual_bound import DualBoundPool
from beamtree.models.formulation.build import build_model
from beamtree.models.workers import BoundingOptions
from tests.beamtree.tiny import tiny
from tests.models.parts import operators_of


@pytest.fixture
def model():
    return build_model(tiny().case, tiny().prescription, 3)


def test_a_stream_of_new_sets_keeps_no_set_from_its_exact_solve(model, monkeypatch):
    finishing = Finishing(operators_of(model), DualBoundPool(model), BoundingOptions())
    cutoff, solved = 1.0, []

    def add(estimate, true_bound):
        node = SimpleNamespace(estimate=estimate, bound=0.0, is_complete=True, task=true_bound)
        node.relaxation = lambda y: None
        finishing.add(node, SimpleNamespace(y=None), None)

    def ascend(group, _):
        for each in group:
            each.wants_ascent, each.node.bound = False, each.node.task
        (done := Future()).set_result(None)
        return done

    monkeypatch.setattr(finishing, "_begin_ascent", ascend)
    monkeypatch.setattr(finishing, "_solve_exactly", lambda each, _: solved.append(each.node.task))
    add(0.98, 0.999)
    for _ in range(5):
        add(0.97, 1.01)
        finishing.step(cutoff)
    assert 0.999 in solved


@pytest.mark.slow
def test_groups_that_ascend_beside_the_search_leave_it_repeatable(monkeypatch):
    problem, usual, threads = phantom_problem(4, voxels=900), Finishing._ascend, set()

    def recording(*arguments):
        threads.add(threading.current_thread())
        usual(*arguments)

    def tree():
        events = []
        result = solve(problem, Strategy(workers=2, observers=[events.append]))
        return result.objective, [(e.id, e.bound) for e in events if isinstance(e, NodeDone)]

    alone = solve(problem, Strategy(workers=1))
    monkeypatch.setattr(Finishing, "_ascend", recording)
    first = tree()
    assert first == tree() and first[0] == pytest.approx(alone.objective, rel=2e-4)
    assert threads and threading.current_thread() not in threads


def test_the_same_aggregates_are_filed_once(model):
    def means(*members):
        entries = np.full(2, 0.5), members, [0, 2]
        return sparse.csr_array(entries, shape=(1, len(model.rows)))

    first, again, other = (model.rows.add_aggregates(means(0, k)) for k in (1, 1, 2))
    assert first == again != other and len(model.rows.aggregates) == 2
