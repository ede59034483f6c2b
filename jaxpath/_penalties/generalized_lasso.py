def GeneralizedLasso(*args, **kwargs):
    raise NotImplementedError
