def weight_inputs(plan, request):  # type: ignore
    return {}
