"""Overrides the schedule, so that a test reaches one phase on a problem that would choose the other."""

from csaga._solver.automatic.schedule import Phase, Reason, Schedule


def epochs_alone(monkeypatch):
    """A tiny problem still takes Newton steps."""
    monkeypatch.setattr(Schedule, "reason_to_switch", lambda *_: None)


def newton_steps_alone(monkeypatch):
    def reason(schedule, _):
        return Reason.TRIAL if schedule.turn.phase is Phase.EPOCHS else None

    monkeypatch.setattr(Schedule, "reason_to_switch", reason)
