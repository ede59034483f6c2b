def TraceNorm(*args, **kwargs):
    raise NotImplementedError
