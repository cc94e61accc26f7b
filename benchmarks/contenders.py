"""dbnkit and its peers behind one interface, in float64 unless stated.

Each method returns a function to time, with everything compiled or loaded beforehand.
"""

import copy
import logging
from collections.abc import Callable

import numpy as np
import torch

import dbnkit as dk
from benchmarks.workloads import Switching

Timed = Callable[[], object]


class Dbnkit:
    def __init__(self, net: dk.DBN, data: list[dict], **options: object) -> None:
        self.net, self.data, self.options = net, data, options
        self.model = net.compile(**options)

    def log_likelihood(self) -> float:
        with torch.no_grad():
            return float(self.model.log_likelihood(self.data).sum())

    def em(self, iterations: int) -> Timed:
        def run() -> None:
            model = copy.deepcopy(self.net).compile(**self.options)
            report = model.fit(self.data, max_iter=iterations, tol=None, restarts=1)
            assert len(report.history) == iterations

        return run

    def viterbi(self) -> Timed:
        return lambda: self.model.viterbi(self.data)

    def smooth(self) -> Timed:
        return lambda: self.model.smooth(self.data)


class Dynamax:
    def __init__(self, job: Switching) -> None:
        import jax
        from dynamax import hidden_markov_model as models

        jax.config.update("jax_enable_x64", True)
        self.jax, array = jax, jax.numpy.asarray
        given = {"initial_probs": job.initial, "transition_matrix": job.transitions}
        given["emission_covariances"] = job.covariances
        self.values, self.inputs = array(job.values), None
        if job.weights is None:
            self.model = models.GaussianHMM(*job.means.shape)
            given["emission_means"] = job.means
        else:
            # It scores the first step too, so it gets the steps that dbnkit scores. The start is
            # moved on by one step to match.
            self.model = models.LinearAutoregressiveHMM(*job.means.shape)
            self.values, self.inputs = array(job.values[:, 1:]), array(job.values[:, :-1])
            given |= {"emission_weights": job.weights, "emission_biases": job.means}
            given["initial_probs"] = job.initial @ job.transitions
        self.parameters, self.properties = self.model.initialize(
            **{name: array(value) for name, value in given.items()}
        )

    def log_likelihood(self) -> float:
        return float(self._batched(self.model.marginal_log_prob)().sum())

    def em(self, iterations: int) -> Timed:
        """The body of `fit_em`, which would compile itself again at every call."""
        model, jax = self.model, self.jax
        if not hasattr(self, "_iterate"):

            def iterate(parameters, state, values, inputs):
                statistics, _ = jax.vmap(model.e_step, (None, 0, 0))(parameters, values, inputs)
                return model.m_step(parameters, self.properties, statistics, state)

            self._iterate = jax.jit(iterate)
            self.em(2)()

        def run() -> None:
            carry = self.parameters, model.initialize_m_step_state(self.parameters, self.properties)
            for _ in range(iterations):
                carry = self._iterate(*carry, self.values, self.inputs)
            jax.block_until_ready(carry)

        return run

    def viterbi(self) -> Timed:
        return self._batched(self.model.most_likely_states)

    def smooth(self) -> Timed:
        return self._batched(lambda *given: self.model.smoother(*given).smoothed_probs)

    def _batched(self, method: Callable) -> Timed:
        compiled = self.jax.jit(self.jax.vmap(method, (None, 0, 0)))

        def run() -> object:
            return compiled(self.parameters, self.values, self.inputs).block_until_ready()

        run()
        return run


class Hmmlearn:
    def __init__(self, job: Switching) -> None:
        from hmmlearn.hmm import GaussianHMM

        logging.getLogger("hmmlearn").setLevel(logging.ERROR)
        self.model = model = GaussianHMM(
            len(job.initial), "full", implementation="scaling", init_params="", tol=-np.inf
        )
        model.startprob_, model.transmat_ = job.initial, job.transitions
        model.means_, model.covars_ = job.means, job.covariances
        self.data = np.concatenate(job.values), [job.values.shape[1]] * len(job.values)

    def log_likelihood(self) -> float:
        return self.model.score(*self.data)

    def em(self, iterations: int) -> Timed:
        def run() -> None:
            model = copy.deepcopy(self.model)
            model.n_iter = model.monitor_.n_iter = iterations
            assert model.fit(*self.data).monitor_.iter == iterations

        return run

    def viterbi(self) -> Timed:
        return lambda: self.model.decode(*self.data)

    def smooth(self) -> Timed:
        return lambda: self.model.predict_proba(*self.data)


class Pomegranate:
    def __init__(self, job: Switching) -> None:
        self.model = dk.interop.to_pomegranate(job.network())
        self.values = torch.from_numpy(job.values)

    def log_likelihood(self) -> float:
        return float(self.model.log_probability(self.values).sum())

    def em(self, iterations: int) -> Timed:
        def run() -> None:
            model = copy.deepcopy(self.model)
            for _ in range(iterations):
                model.summarize(self.values)
                model.from_summaries()

        return run

    def viterbi(self) -> Timed:
        return lambda: self.model.viterbi(self.values)

    def smooth(self) -> Timed:
        return lambda: self.model.predict_proba(self.values)
