"""How much a notice matters, so that a verdict can pick the main one."""

from enum import IntEnum

from jaxbcd._base.messages import Message, for_command


class Gravity(IntEnum):
    """What a notice means for the values. One that does not say is a `DOUBT`."""

    REMARK = 0  # nothing: it tells how to read them
    MISFIT = 1  # they are as good as the fit is close
    DOUBT = 2  # they may be off by more than their errors
    FAULT = 3  # they are not those of the plant


class _Graded(Message):
    gravity: Gravity


def graded(text: str, gravity: Gravity) -> str:
    notice = _Graded(text, for_command(text))
    notice.gravity = gravity
    return notice


def gravity_of(notice: str) -> Gravity:
    return notice.gravity if isinstance(notice, _Graded) else Gravity.DOUBT
