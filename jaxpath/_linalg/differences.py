def chain(*args, **kwargs):
    raise NotImplementedError


def grid(*args, **kwargs):
    raise NotImplementedError


def graph(*args, **kwargs):
    raise NotImplementedError
