def CrossValidation(*args, **kwargs):
    raise NotImplementedError
