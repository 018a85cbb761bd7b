"""The branch-and-bound loop."""

import math
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np

from beamtree.bnb.arrays import FREE, Floats, count
from beamtree.bnb.bounder import Bounder, Relaxation, Solution, Space, Task
from beamtree.bnb.candidates import Candidates
from beamtree.bnb.events import (
    RUNNERS_UP,
    Bounded,
    Fate,
    Finished,
    NewIncumbent,
    Phase,
    Restarted,
)
from beamtree.bnb.io.text import numbers_text
from beamtree.bnb.limits import Clock, SearchError, Status, Stopped, proves
from beamtree.bnb.plugins.api import Context, Observer, Plugins, View
from beamtree.bnb.plugins.calls import Broadcast, Guard, expect
from beamtree.bnb.plugins.propagation import Closure, Propagation, tightened
from beamtree.bnb.plugins.rules import Rules, indicator
from beamtree.bnb.plugins.selection import IGNORE_ESTIMATES
from beamtree.bnb.plugins.separation import Separation, binding_rows, without_idle
from beamtree.bnb.progress import finish, progress
from beamtree.bnb.rows import TOLERANCE, Row, signatures
from beamtree.bnb.runners_up import runners_up
from beamtree.bnb.state import State
from beamtree.bnb.tree import Branch, Child, Node
from beamtree.bnb.visit import Visit

# A report looks at every busy node. Where the bounder holds more than this, steps share one.
_BUSY_PER_STEP = 128


class Search(Generic[View]):
    """Minimises over the open nodes of `state`. `make_view` shows a node to the plug-ins.

    Each step does this:

    1. Fill the bounder: with the heuristics' candidates, then with the nodes that the selector
       names and the propagators let through.
    2. Let it work a little, and take back the tasks that it has decided.
    3. Settle each: adopt its solution, or prune, or separate and bound it again, or else run the
       heuristics, fix binaries and branch.
    4. If a new rule has ruled out a solution that was kept, withdraw that one and start again at
       the root, since what was pruned against it may now hold the best.
    """

    def __init__(
        self,
        space: Space,
        bounder: Bounder,
        plugins: Plugins[View],
        make_view: Callable[[Context, Node, Relaxation | None], View],
        state: State,
        clock: Clock,
    ) -> None:
        self.space, self.state, self.clock = space, state, clock
        self.emit = Broadcast(state.statistics, plugins.observers)
        self.note: Callable[[str], None] = self._note  # a word to the user; it may be replaced
        self.selection = Guard(plugins.selection, "node selector", state.statistics)
        self.candidates = Candidates(space, state, plugins.heuristics, self.allows, self._note)
        self._branching = Guard(plugins.branching, "branching rule", state.statistics)
        self._propagation = Propagation(space, state, plugins.propagators, self._view)
        self.separation = Separation(space, state, plugins.separators, clock, self.emit)
        self.rules = Rules(
            space, state, self._propagation, self.separation, self._view, self._second_view
        )
        self._bounder = bounder
        self._plugins = plugins
        self._make_view = make_view
        jitter = np.ones(space.size) if plugins.jitter is None else plugins.jitter
        self._context = Context(
            space, state, self._probe, self.rules.allow, jitter, plugins.up_front_duals
        )
        self._wants_estimates = plugins.selection not in IGNORE_ESTIMATES
        self._visits: dict[Task, Visit] = {}
        self._asked_for: deque[tuple[Node, object]] = deque()  # see `Relaxation.subtree`
        self._doubted: set[str] = set()  # sources of "valid" cuts that a solution has broken
        self._depth = self._unreported = 0
        self._last_node = math.inf

    @property
    def has_work(self) -> bool:
        return bool(self.state.open or self.state.busy)

    @property
    def nodes_left(self) -> float:
        """Until the node limit."""
        return self._last_node - self.state.statistics.all_nodes

    def limit_nodes(self, nodes: int | None) -> None:
        """Begin no more than so many from now on."""
        self._last_node = math.inf if nodes is None else self.state.statistics.all_nodes + nodes

    def run(
        self, nodes: int | None = None, between_steps: Sequence[Callable[[], None]] = ()
    ) -> Finished:
        """Search until the tree is exhausted, the clock stops, or `nodes` more are done."""
        self.state.statistics.forget_open()
        self.limit_nodes(nodes)
        try:
            while True:
                stop = self._steps(between_steps)
                self.rules.ask_again()
                self.enforce_rules()
                for chore in between_steps:  # the plug-ins may just have given cuts
                    chore()
                if stop or not self.has_work:
                    return self.finish(stop)
        except Stopped as stopped:
            return self.finish(stopped.status)
        except SearchError as error:
            return self.finish(Status.ERROR, str(error))

    def step(self) -> None:
        """Begin new work, and settle what is decided. May raise Stopped or SearchError."""
        self._fill()
        self._collect()

    def drain(self) -> None:
        """Settle all that has been begun, and begin nothing new."""
        while self._visits:
            self._collect()

    def finish_candidates(self) -> None:
        """Solve the sets that have been proposed, and settle all else that has been begun."""
        while self.candidates.waiting and (candidate := self.candidates.take()):
            self._submit(Visit(candidate.node, 0.0, candidate))
        self.drain()

    def report(self) -> None:
        """Tell the observers where the search stands. Raises the failure of one."""
        for event in progress(self.state, self.clock.elapsed, self._depth):
            self.emit(event)
        self.emit.check()

    def finish(self, stop: Status | None, error: str | None = None) -> Finished:
        """End the search: for a reason to `stop`, or with None because the tree is exhausted."""
        self.enforce_rules()  # a failure may have come between a rule and its enforcement
        for event in progress(self.state, self.clock.elapsed, self._depth):
            self.emit(event)
        self._visits.clear()
        incumbents = self.state.incumbents
        if not stop and self.space.ceiling_restriction and incumbents.cutoff >= self.space.ceiling:
            self.state.restrictions.add(self.space.ceiling_restriction)
        return finish(self.state, self.emit, self.clock, stop, error)

    def close(self) -> None:
        """Let go of all its parts. They refer back to it, and so would keep a large model alive.

        If a plug-in has kept a node's view, they stay, so that the view goes on working.
        """
        self.candidates.forget()
        in_views = weakref.ref(self._context.probe)
        self._context = replace(self._context, probe=self._probe)  # another object, of one method
        if in_views() is None:
            vars(self).clear()

    def allows(self, selected: Sequence[int]) -> bool:
        """Whether the root's fixings, the rows and the propagators let just these be on."""
        return self.rules.allow(selected)

    def adopt(self, solution: Solution, source: str, node: int = 0) -> None:
        """Keep a feasible solution if it is among the best."""
        incumbents = self.state.incumbents
        if not incumbents.would_keep(solution):
            return
        solution.x.flags.writeable = False
        incumbents.add(solution)
        if incumbents.best is solution:
            if source in self.state.statistics.plugins:
                self.state.statistics.plugins[source].plans += 1
            self.emit(NewIncumbent(self.clock.elapsed, solution, source, node))

    def enforce_rules(self) -> None:
        """Hold the kept solutions against the new cuts, and start again if one must go."""
        withdrawn: dict[Solution, str] = {}
        for solution, source, cut in self.rules.broken_by_incumbents():
            if not cut.valid:
                withdrawn.setdefault(solution, source)
            elif source not in self._doubted:
                self._doubted.add(source)
                self.note(
                    f"What '{source}' gave is declared valid, but cuts off {_named(solution)}, "
                    "which is feasible and is kept. The proof holds only if no better plan is cut "
                    "off. To make it a rule for every plan, set valid=False."
                )
        if withdrawn:
            self.restart(withdrawn)

    def restart(self, withdrawn: dict[Solution, str]) -> None:
        """Start again at the root without these solutions, each with the rule that it breaks."""
        solution, source = next(iter(withdrawn.items()))
        self.note(f"A late rule from '{source}' rules out {_named(solution)}. The search restarts.")
        self._visits.clear()
        self.candidates.forget()
        self.state.restart(self.space, withdrawn)
        self.emit(Restarted(self.clock.elapsed, source))
        if best := self.state.incumbents.best:
            self.emit(NewIncumbent(self.clock.elapsed, best, "restart", 0))

    def count_binding(self, binding: Sequence[str]) -> tuple[str, ...]:
        """Credit the sources of these signatures. Gives those that bind for the first time."""
        waiting, plugins = self.state.cuts.never_binding, self.state.statistics.plugins
        first = tuple(each for each in dict.fromkeys(binding) if each in waiting)
        for signature in first:
            plugins[waiting.pop(signature)].binding += 1
        return first

    def _steps(self, between_steps: Sequence[Callable[[], None]]) -> Status | None:
        try:
            while self.has_work:
                if self.nodes_left <= 0:
                    self.finish_candidates()
                    return Status.NODE_LIMIT
                self.step()
                for chore in between_steps:
                    chore()
        except Stopped as stop:
            return stop.status
        return None

    def _fill(self) -> None:
        """Give the bounder the nodes that it has asked for, and then all that it has room for."""
        state, is_in_subtree = self.state, bool(self._asked_for)
        while self._asked_for:
            node, subtree = self._asked_for.popleft()
            if node in state.open and len(state.busy) < self.nodes_left:
                self._take(node, subtree)
        while self._bounder.room > 0 or (is_in_subtree and self.candidates.waiting):
            self.clock.check()
            if candidate := self.candidates.take():
                self._submit(Visit(candidate.node, 0.0, candidate))
            elif state.open and len(state.busy) < self.nodes_left:
                self._take(self.selection.call(state.open, 0, state.open.checked))
            else:
                return

    def _take(self, node: Node, subtree: object = None) -> None:
        self.state.open.remove(node)
        self.state.busy[node.id] = node
        self._begin(Visit(node, self.clock.elapsed, subtree=subtree))

    def _collect(self) -> None:
        self.clock.check()
        state = self.state
        for task, relaxation in self._bounder.collect(state.incumbents.cutoff):
            if visit := self._visits.pop(task, None):  # else it was abandoned
                self._settle(visit, task, relaxation)
                if state.cuts.fresh:
                    self.enforce_rules()
        if state.cuts.fresh:
            self.enforce_rules()
        self._unreported += 1
        if self._unreported * _BUSY_PER_STEP >= len(state.busy):
            self._unreported = 0
            self.report()

    def _begin(self, visit: Visit) -> None:
        """Propagate, and send what is left of the node to the bounder."""
        node = visit.node
        if node.bound >= self.state.incumbents.cutoff:
            self._prune(visit)
        elif closure := self._propagation.before_bounding(node):
            self._close(visit, closure)
        else:
            self._submit(visit)

    def _submit(self, visit: Visit) -> None:
        node, shared = visit.node, self._global_cuts(visit.node)
        rows, allows, exact = shared + node.rows, self.rules.allow, visit.is_exact
        task = Task(
            node.fixed,
            rows,
            node.bound,
            node.warm,
            allows,
            exact,
            len(shared),
            node.groups,
            visit.subtree,
        )
        if known := self.candidates.recall(node.fixed):
            return self._settle(visit, task, known)
        self._visits[task] = visit
        return self._bounder.submit(task)

    def _global_cuts(self, node: Node) -> tuple[Row, ...]:
        active = self.state.cuts.active
        return tuple(dict.fromkeys(active + node.cuts)) if node.cuts else active

    def _settle(self, visit: Visit, task: Task, relaxation: Relaxation) -> None:
        """Act on a bound: take its solution, then prune, separate, fix or branch."""
        node, incumbents = visit.node, self.state.incumbents
        self._learn(visit, task, relaxation)
        solution, objection = relaxation.solution, None
        if solution and incumbents.has_room_for(solution):
            y = indicator(solution.selected, self.space.size)
            if local := self.state.cuts.local_broken_by(y, solution.x):
                if local.covers(node) and local.cut not in node.rows:
                    node.rows += (local.cut,)
                    return self._bound_with_cuts(visit, task)
                objection = Closure(Fate.EXCLUDED, "", math.inf)
            objection = objection or self.rules.objection(solution, relaxation)
            if not objection:
                point = replace(relaxation, y=y, x=solution.x)
                if self._is_cut_off(visit, task, self._view(node, point)):
                    return self._bound_with_cuts(visit, task)
                solution = self.rules.with_idle(solution, relaxation)
                # A list has each set at its best, and the tree comes to the smaller set anyway.
                if incumbents.keep == 1 or not self.rules.may_gain_by_dropping(solution):
                    self.adopt(solution, *visit.credit)
        is_complete = not count(node.fixed, FREE)
        if objection and is_complete:
            self._close(visit, objection)
        elif solution and not objection:
            self._close_solved(visit, solution)
        elif node.bound >= incumbents.cutoff or is_complete:
            self._prune(visit)
        elif visit.candidate:
            self.candidates.split(visit.candidate, relaxation, visit.work)
        else:
            self._refine(visit, task, relaxation)
        return None

    def _refine(self, visit: Visit, task: Task, relaxation: Relaxation) -> None:
        node = visit.node
        view = self._view(node, relaxation)
        rounds = self._plugins.node_rounds if node.depth else self._plugins.root_rounds
        if visit.rounds < rounds and self._is_cut_off(visit, task, view):
            visit.rounds += 1
            return self._bound_with_cuts(visit, task)
        self.candidates.gather(node, view)
        fixings = len(node.fixings)
        if closure := self._propagation.after_bounding(node, view):
            return self._close(visit, closure)
        if len(node.fixings) > fixings and not _has_fraction(node, relaxation.y):
            # The point no longer says where to branch. What the bound gains now is not the cuts'.
            visit.is_after_cuts, visit.is_refixed = False, True
            return self._submit(visit)
        branch = self._branching.call(view, node.id, lambda answer: self._checked(answer, node))
        if not branch.valid:
            self.state.restrictions.add(self._branching.name)
        return self._branch(visit, branch, self._branching.name)

    def _is_cut_off(self, visit: Visit, task: Task, view: View) -> bool:
        """Separate. True if the point violates a cut that its relaxation did not have."""
        if not (self.separation.is_in_use or visit.node.rows):
            return False
        self.separation.ask(visit.node, view, visit.rounds + 1 if visit.node.id else 0)
        return self.separation.cuts_off(visit.node, view, task.rows, visit.binding)

    def _bound_with_cuts(self, visit: Visit, last: Task) -> None:
        """Bound the node again. The root does so exactly, first without its new cuts if need be.

        More work on an approximate relaxation lifts its bound even without cuts, so only exact
        bounds can show what the cuts did.
        """
        node = visit.node
        assert visit.relaxation
        if node.id == 1 and not visit.is_exact and not visit.is_refixed:
            visit.is_exact = True
            if not visit.relaxation.exact:
                visit.bounds, visit.rounds = (), max(visit.rounds - 1, 0)
                task = replace(last, bound=node.bound, warm=node.warm, exact=True)
                self._visits[task] = visit
                return self._bounder.submit(task)
        visit.is_after_cuts = not visit.is_refixed
        return self._begin(visit)

    def _close_solved(self, visit: Visit, solution: Solution) -> None:
        """The node's best is known. Only a search for runners-up has more to do here."""
        node, incumbents = visit.node, self.state.incumbents
        if node.id and incumbents.keep > 1 and node.bound < incumbents.cutoff:
            may_separate = bool(self._plugins.separators)
            if children := runners_up(self.space, self.state.cuts, node, solution, may_separate):
                return self._branch(visit, Branch(children), RUNNERS_UP)
            if proves(node.bound, solution.objective, incumbents.noise):
                return self._leave(visit, Fate.PLAN, "")
        return self._close(visit, Closure(Fate.PLAN, "", node.bound))

    def _branch(self, visit: Visit, branch: Branch, reason: str) -> None:
        node = visit.node
        assert visit.relaxation and visit.relaxation.y is not None
        if node.rows and visit.binding is not None:
            node.rows = without_idle(node.rows, visit.binding)
        y, now = visit.relaxation.y, self.clock.elapsed
        children = self.state.spawn(self.space, node, y, branch, now, self._wants_estimates)
        self.state.open.add(*children)
        if visit.subtree and not self.candidates.is_searching:  # a better plan comes first
            self._asked_for += [(child, visit.subtree) for child in children]
        made = tuple(zip([child.id for child in children], branch.children, strict=True))
        self._leave(visit, Fate.BRANCHED, reason, made)

    def _prune(self, visit: Visit) -> None:
        bound = visit.node.bound
        fate = Fate.PRUNED if bound < self.space.ceiling else Fate.INFEASIBLE
        if visit.relaxation and visit.relaxation.proof and not visit.node.bound_source:
            self._propagation.show_pruned(visit.node, visit.relaxation)
        self._close(visit, Closure(fate, visit.node.bound_source, bound))

    def _close(self, visit: Visit, closure: Closure) -> None:
        if visit.candidate:
            return self.candidates.close(visit.candidate, closure, visit.work)
        if closure.fate is Fate.PRUNED:
            visit.node.bound = max(visit.node.bound, closure.bound)
        self.state.discard(closure.bound)
        return self._leave(visit, closure.fate, closure.reason)

    def _leave(
        self, visit: Visit, fate: Fate, reason: str, children: tuple[tuple[int, Child], ...] = ()
    ) -> None:
        node = self.state.busy.pop(visit.node.id)
        if not children:
            self.state.discarded_weight += node.weight
        self._depth = node.depth
        if visit.ever_binding:
            visit.ever_binding = self.count_binding(visit.ever_binding)
        self.emit(visit.record(self.clock.elapsed, fate, reason, children))

    def _learn(self, visit: Visit, task: Task, relaxation: Relaxation) -> None:
        """Take in a relaxation: its bound, its branch's pseudo-cost, and the cuts that bind."""
        node, state = visit.node, self.state
        if visit.relaxation is None and node.branch and (move := node.branch.single_fixing):
            reached = min(relaxation.bound, state.incumbents.cutoff)
            if reached < self.space.ceiling:
                state.pseudo_costs.record(*move, node.distance, reached - node.bound)
        visit.absorb(relaxation)
        if visit.candidate and self._plugins.remembers_sets:
            self.candidates.remember(visit.candidate, relaxation)
        node.imposed = task.rows
        if task.rows:
            visit.binding = binding_rows(task.rows, relaxation)
            if visit.binding is not None:
                own = node.rows
                node.cuts = tuple([row for row in visit.binding if row.is_on_x and row not in own])
        if waiting := state.cuts.never_binding:
            rows = *(visit.binding or ()), *self._plugins.up_front_duals(relaxation)
            visit.ever_binding += tuple(filter(waiting.__contains__, signatures(rows)))
        if self.emit.wants_proofs and node.id and not relaxation.source:
            made = len(node.fixings)
            self.emit(Bounded(node.id, relaxation.bound, relaxation.proof, task.rows, made))

    def _probe(self, parent: Node, children: Sequence[Child]) -> list[tuple[Node, Relaxation]]:
        nodes, tasks = [], {}
        shared, above = self._global_cuts(parent), parent.groups or self.space.groups
        for child in children:
            child.check_counts(parent.fixed, above)
            node = Node(0, child.applied_to(parent.fixed), parent.id, parent.depth + 1, child)
            node.rows, node.groups = parent.rows + tuple(child.rows), child.groups_within(above)
            rows = node.imposed = shared + node.rows
            fixed = tightened(self.space.rows + rows + node.groups.rows(node.fixed), node.fixed)
            nodes.append(node)
            if fixed is not None and node.groups.room(fixed).min() >= 0:
                node.fixed, known = fixed, (parent.bound, parent.warm)
                tasks[node] = Task(fixed, rows, *known, global_rows=len(shared), groups=node.groups)
        answers = self._bounder.probe(list(tasks.values()), self.state.incumbents.cutoff)
        relaxations = dict(zip(tasks, answers, strict=True))
        probes = [(node, relaxations.get(node) or Relaxation(math.inf)) for node in nodes]
        for node, relaxation in probes:
            node.bound = max(relaxation.bound, parent.bound)
        return probes

    def _view(self, node: Node, relaxation: Relaxation | None = None) -> View:
        return self._make_view(self._context, node, relaxation)

    def _second_view(self, node: Node, relaxation: Relaxation, solution: Solution) -> View:
        return self._make_view(replace(self._context, under_review=solution), node, relaxation)

    def _checked(self, answer: object, node: Node) -> Branch:
        branch = expect(answer, Branch)
        branch.check(node.fixed, self.space.rows + node.rows, node.groups or self.space.groups)
        return branch

    def _note(self, text: str) -> None:
        self.emit(Phase(self.clock.elapsed, text, is_note=True))


def _has_fraction(node: Node, y: Floats | None) -> bool:
    """As `NodeView.fractional`, but mostly done at the first or second binary that is not 0."""
    assert y is not None
    for i in y.nonzero()[0].tolist():
        if TOLERANCE < y.item(i) < 1 - TOLERANCE and node.fixed.item(i) == FREE:
            return True
    return False


def _named(solution: Solution) -> str:
    return f"the plan {solution.objective:.7g} on {numbers_text(solution.binaries)}"


@dataclass(frozen=True)
class Engine(Generic[View]):
    """All that a search needs but its state. Searches may use it one after another."""

    space: Space
    bounder: Bounder
    plugins: Plugins[View]
    make_view: Callable[[Context, Node, Relaxation | None], View]

    def search(
        self, state: State, clock: Clock, observers: Sequence[Observer] = ()
    ) -> Search[View]:
        plugins = replace(self.plugins, observers=observers)
        return Search(self.space, self.bounder, plugins, self.make_view, state, clock)
