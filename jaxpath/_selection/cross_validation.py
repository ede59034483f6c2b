def cross_validate(*args, **kwargs):
    raise NotImplementedError
