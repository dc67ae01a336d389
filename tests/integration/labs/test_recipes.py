"""Adding a lab recipe to a server."""

import io
import tarfile

import pytest

import fumehood
from tests.helpers import lab_recipes


@pytest.mark.slow
def test_a_recipe_is_checked_by_compose_when_it_is_added(alice, tenant, tmp_path):
    def refusal(kind, service, toml=""):
        with pytest.raises(kind) as caught:
            alice.labs.add(lab_recipes.recipe(tmp_path, f"services:\n  web: {service}", toml), "mine")
        return str(caught.value)

    assert "Additional property imagee" in refusal(fumehood.InvalidInput, "{imagee: base}")
    assert "Did you mean 'web'?" in refusal(fumehood.InvalidInput, "{image: base}", "[expose]\nwebb = {port = 80}")
    assert "the image of web" in refusal(fumehood.FumehoodError, "{image: base}")  # Only the operator has that.
    assert "leads out of the recipe" in refusal(fumehood.InvalidInput, "{build: ../etc}")
    assert "import it here as lab-web" in refusal(fumehood.NotFound, "{build: www}")
    assert "10.0.0.0/8" in refusal(fumehood.AccessDenied, "{image: base}", "[egress]\nallow = ['10.0.0.0/8']")
    assert [each.name for each in alice.labs.recipes()] == ["small"]

    lab_recipes.import_busybox(alice)
    with pytest.raises(fumehood.AccessDenied, match="admin"):
        alice.labs.add(lab_recipes.recipe(tmp_path), "mine", shared=True)
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode="w:gz") as archive:
        archive.add(tmp_path, ".")
    added = alice.put("/lab-recipes/mine", content=packed.getvalue()).json()
    assert (added["services"], added["expose"]) == ({"shell": "base", "web": "base"}, {"web": "http", "raw": "tcp"})
    bob = tenant()
    bob.refused(404, "POST", "/labs", {"recipe": "mine"})
    bob.refused(403, "DELETE", "/lab-recipes/small")
    alice.labs.remove("mine")
    assert [each.name for each in alice.labs.recipes()] == ["small"]
