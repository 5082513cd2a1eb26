import dataclasses
import re

import jax
import pytest

from itpo_jax.commands import selftest


@pytest.mark.slow
def test_this_machine_passes_and_nothing_is_left(bucket, capsys):
    assert selftest.main(["--out=bucket://b/x"]) == 0
    report = capsys.readouterr().out.partition("itpo-jax self-test")[2]
    assert re.findall(r"(?m)^ok +(.*?):", report) == list(selftest.CHECKS)
    assert "2 × cpu" in report
    assert not bucket.store


@pytest.mark.slow
def test_rounded_weights_a_wrong_gradient_and_a_bad_folder_each_fail(monkeypatch, capsys):
    model_of, gradient = selftest.WithCritic.model, selftest.tuned_gradient

    def as_on_a_tpu(*inputs):
        model = model_of(*inputs)

        def policy(params, s):
            rounded = jax.tree.map(lambda x: jax.lax.reduce_precision(x, 8, 7), params)
            return model.policy(rounded, s)

        return dataclasses.replace(model, policy=policy)

    monkeypatch.setattr(selftest.WithCritic, "model", as_on_a_tpu)
    monkeypatch.setattr(selftest, "tuned_gradient", lambda run, w, s, z: gradient(run, w, s, -z))
    monkeypatch.delitem(selftest.CHECKS, "speed")
    assert selftest.main(["--out=nowhere://b"]) == 2
    assert "failed: gradient, smallest step, checkpoint." in capsys.readouterr().err
