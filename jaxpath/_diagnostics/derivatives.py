def check_derivatives(*args, **kwargs):
    raise NotImplementedError
