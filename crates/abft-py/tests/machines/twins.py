"""The steps and the invariants that all kinds of module share."""

import copy
import io
import pickle
import warnings
from multiprocessing.reduction import ForkingPickler

import abft
import abft.torch
import numpy as np
import pytest
import torch
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

ROWS = 6
EVERY = frozenset(range(ROWS))
seeds, rows = st.integers(0, 99), st.integers(0, ROWS - 1)
places, bits = st.integers(0, 1 << 12), st.integers(0, 7)


def same(ours, theirs):
    """The same bits, but for the sign and the payload of a NaN."""
    if (ours.dtype, ours.shape) != (theirs.dtype, theirs.shape):
        return False
    return bool(((ours == theirs) | (ours.isnan() & theirs.isnan())).all())


def protected(model, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return abft.torch.protect(model, float_tables=True, inplace=True, **keywords)


def parts(model):
    found = (module for _, module in abft.torch._core.walk.modules(model))
    return [module for module in found if isinstance(module, abft.torch.ProtectedModule)]


def saved_and_loaded(model, **arguments):
    file = io.BytesIO()
    torch.save(model, file, **arguments)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


COPIES = {
    "deepcopy": copy.deepcopy,
    "save": saved_and_loaded,
}


class Twins(RuleBasedStateMachine):
    """``ours`` is protected, and gets the flips. ``theirs`` is plain, and has the right answers."""

    KINDS = ()
    KEYWORDS = {}

    def build(self, kind):
        raise NotImplementedError

    def read(self, model, row):
        """A call that reads only this row of each table."""
        raise NotImplementedError

    def is_corrupted(self):
        raise NotImplementedError

    def agree(self, ours, theirs):
        return same(ours, theirs)

    def is_usable(self):
        return True

    def fresh(self, seed):
        torch.manual_seed(seed)
        return self.build(self.kind)

    @initialize(data=st.data())
    def start(self, data):
        self.kind = data.draw(st.sampled_from(self.KINDS))
        self.ours, self.theirs = protected(self.fresh(100), **self.KEYWORDS), self.fresh(100)
        self.doubted = set()
        """The rows that have had a flip since they were last replaced. No other may fail."""
        self.new_model()

    def new_model(self):
        self.kept, self.checks = [], 0

    def teardown(self):
        torch.multiprocessing.set_sharing_strategy("file_descriptor")

    def both(self, step, refusal=()):
        """If ours refuses, theirs is left alone, and the invariants show that nothing changed."""
        try:
            step(self.ours)
        except abft.SoftError:
            assert self.doubted, "a false alarm"
            return False
        except refusal:
            return False
        step(self.theirs)
        return True

    @rule(how=st.sampled_from(list(COPIES)))
    def copy(self, how):
        made = []
        if self.both(lambda model: made.append(self.copied(model, how))):
            self.ours, self.theirs = made
            self.new_model()

    def copied(self, model, how):
        return COPIES[how](model)

    @rule()
    def share_memory(self):
        self.both(lambda model: model is self.theirs or model.share_memory())

    @rule(strategy=st.sampled_from(["file_descriptor", "file_system"]))
    def put_on_a_queue(self, strategy):
        torch.multiprocessing.set_sharing_strategy(strategy)
        try:
            received = pickle.loads(ForkingPickler.dumps(self.ours))
        except abft.SoftError:
            assert self.doubted, "a false alarm"
        else:
            self.compare(received, self.theirs)
            # It shares our memory, so it would need its own `refresh` for as long as it lives.
            for _, module in abft.torch._core.walk.modules(received):
                vars(module).clear()

    @rule()
    def keep_the_operators(self):
        if self.is_usable():
            try:
                ops = [op for part in parts(self.ours) for op in part.ops]
                tables = [op for op in ops if isinstance(op, abft.EmbeddingBag)]
                self.kept = [ops, tables and abft.TableBatch(tables)]
            except abft.SoftError:
                assert self.doubted, "a false alarm"

    def compare(self, ours, theirs, call=None):
        call = call or self.read
        for row in range(ROWS):
            try:
                result = call(ours, row)
            except abft.SoftError:
                assert row in self.doubted, "a false alarm"
            except ValueError:
                assert not self.is_usable()
            else:
                assert self.agree(result, call(theirs, row)), "a wrong result"

    @invariant()
    def results_are_right_or_refused(self):
        self.compare(self.ours, self.theirs)

    @invariant()
    def a_scrub_finds_each_flip(self):
        # The release before `verify` has only the operators' own.
        verify = getattr(abft.torch, "verify", lambda it: [m.op.verify() for m in parts(it)])
        if self.is_corrupted():
            with pytest.raises(abft.SoftError):
                verify(self.ours)
        elif not self.doubted:
            verify(self.ours)

    @invariant()
    def kept_operators_follow_the_model(self):
        if not (self.kept and self.is_usable()):
            return
        ops, batch = self.kept
        now = [op for part in parts(self.ours) for op in part.ops]
        assert [op.stats for op in ops] == [op.stats for op in now]
        if batch and not self.doubted:
            tables = [op for op in now if isinstance(op, abft.EmbeddingBag)]
            each = np.hstack([table.run(abft.Bags([0])) for table in tables])
            assert np.array_equal(batch.run(abft.Bags([0] * len(tables))), each, equal_nan=True)

    @invariant()
    def counts_only_grow(self):
        checks = sum(it.checks for it in abft.torch.stats(self.ours).values())
        assert checks >= self.checks
        self.checks = checks
