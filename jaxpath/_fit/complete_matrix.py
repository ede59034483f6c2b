def complete_matrix(*args, **kwargs):
    raise NotImplementedError
