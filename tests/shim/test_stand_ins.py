import exeat


def test_a_guarded_model_is_callable_only_if_the_model_is():
    """Frameworks ask, to tell a model from a function that makes one."""

    class Model:
        def generate(self, prompt):
            return prompt

    assert not callable(exeat.guard_model(Model()))
