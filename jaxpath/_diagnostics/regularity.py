def regularity(*args, **kwargs):
    raise NotImplementedError
