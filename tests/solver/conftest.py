import pytest

from relayd.study.channels import FAMILIES


@pytest.fixture(params=FAMILIES)
def family_name(request):
    return request.param
