"""Which waiting nodes become a subtree."""

import numpy as np

from beamtree.bnb.arrays import FREE, OFF
from beamtree.bnb.bounder import Task
from beamtree.bnb.groups import one_group
from beamtree.models import settings
from beamtree.models.ascent.progress import NodeProgress
from beamtree.models.ascent.subtrees import BatchSlot, Subtree

BEAMS = 60


def waiting(*pools):
    """For each (beams, count), so many nodes on four of those beams. The first stays first."""
    rng, tree = np.random.default_rng(0), Subtree(np.ones(BEAMS, bool))
    sets = [rng.choice(beams, 4, replace=False) for beams, count in pools for _ in range(count)]
    for beams in sets[0], *rng.permutation(sets[1:]):
        fixed = np.where(np.isin(range(BEAMS), beams), FREE, OFF).astype(np.int8)
        tree.add(NodeProgress(Task(fixed, (), 0.0, None), one_group(BEAMS, 2), False))
    return tree


def test_a_subtree_takes_the_oldest_node_and_its_like_and_loses_none():
    tree = waiting((range(20, 28), 100), (range(BEAMS), 300), (range(40, 48), 200))
    everyone = list(tree.narrow)
    subtree = tree.split_off(40)
    assert set(np.flatnonzero(subtree.is_open)) <= set(range(20, 28))
    taken = [*subtree.ready, *subtree.narrow]
    assert everyone[0] in taken and len(taken) >= 40
    assert tree.narrow == [node for node in everyone if node not in taken]
    assert all(subtree.is_open[node.task.fixed != OFF].all() for node in taken)


def test_nodes_with_little_in_common_get_no_subtree():
    tree = waiting((range(BEAMS), 45))
    assert tree.split_off(40) is None and len(tree.narrow) == 45
    tree.release()
    assert len(tree.ready) == 16 and tree.waiting == 45


def test_an_overdue_subtree_ends_though_several_idle_batches_could_help_in_it():
    tree = Subtree(np.ones(BEAMS, bool))
    overdue = Subtree(np.arange(BEAMS) < 8, tree)
    overdue.ready += waiting((range(8), 100)).narrow
    overdue.rounds, overdue.batches, tree.batches = settings.MOST_SUBTREE_ROUNDS, 3, 3
    slots = [BatchSlot(overdue) for _ in range(3)]
    for slot in slots:
        assert slot.move_on(slots, is_forced=False)
        slot.move_on(slots, is_forced=False)
    assert overdue.batches == 0
