def bind_operator(*args, **kwargs):
    raise NotImplementedError
