import pytest

from codedcast_coding.codes import erasure

needs_raptorq = pytest.mark.skipif(not erasure.AVAILABLE, reason="needs raptorq")
