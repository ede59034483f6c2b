from jaxpath._solvers.base import Solver


class PathSeeker(Solver):
    def _objection(self, traits):
        return "is not built yet"

    def _solve(self, problem, request):
        raise NotImplementedError
