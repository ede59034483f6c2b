def denoise(*args, **kwargs):
    raise NotImplementedError
