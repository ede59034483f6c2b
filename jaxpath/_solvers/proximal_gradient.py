from jaxpath._solvers.base import Solver


class ProximalGradient(Solver):
    def _objection(self, traits):
        return "is not built yet"

    def _solve(self, problem, request):
        raise NotImplementedError
