def fit_batch(*args, **kwargs):
    raise NotImplementedError
