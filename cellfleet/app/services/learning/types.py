"""Takes stock of what each type's packs have to teach, and has a type studied when there is news."""

import hashlib
import logging
import math
import time
from collections.abc import Mapping
from typing import Any

from sqlalchemy import Connection, Engine

from cellfleet.app.services import bench
from cellfleet.app.services.learning import apart, news, study
from cellfleet.app.services.learning.news import Offer
from cellfleet.estimators.health.swings import VOLTAGE_V, Swing
from cellfleet.store import bench_tests, events, offers, pack_types, packs
from cellfleet.store.database import END_MS
from cellfleet.store.pack_types import Key, NewVersion
from cellfleet.store.packs import Pack

QUIET_S = 5.0  # logs are uploaded one after another, and one study should have them all
_LONGEST_WAIT_S = 900  # a large fleet is never quiet
_OFFERS_A_RUN = 25
_NEWEST_SWINGS, _WIDEST_SWINGS = 200, 40
_SWINGS_FOR_OFFER = 10

_log = logging.getLogger(__name__)


def take_stock(engine: Engine) -> None:
    with engine.begin() as connection:
        outdated = offers.outdated(connection, _OFFERS_A_RUN)
        enrolled = packs.by_id(connection, [row.id for row in outdated])
        for row in outdated:
            if pack := enrolled.get(row.id):
                offers.put(connection, pack.id, row.mark, _offer(connection, pack)._asdict())
        for key in {Key(pack.fleet_id, pack.type) for pack in enrolled.values() if pack.type}:
            kind = pack_types.get(connection, key)
            if kind and news.is_news(_teachers(connection, key), _parsed(kind.studied)):
                pack_types.want_study(connection, key)


def _offer(connection: Connection, pack: Pack) -> Offer:
    found = events.swings(connection, pack.id, END_MS, _SWINGS_FOR_OFFER, _SWINGS_FOR_OFFER)
    swings = [Swing.from_event(event, pack.spec.current_sign) for event in found]
    tests = " ".join(test.id for test in bench_tests.of_pack(connection, pack.id))
    return Offer(
        chemistry=None if pack.model_id or pack.is_provisional else pack.chemistry,
        rating_ah=pack.spec.capacity_ah,
        reading=f"{pack.spec.current_sign} {pack.spec.cells}",
        swings=events.count_swings(connection, pack.id),
        lowest_v=min((float(swing.points[:, VOLTAGE_V].min()) for swing in swings), default=0.0),
        widest_ah=max((swing.span_ah for swing in swings), default=0.0),
        tests=tests and hashlib.sha256(tests.encode()).hexdigest()[:12],
    )


def _parsed(stored: Mapping[str, Mapping[str, Any]]) -> dict[str, Offer]:
    return {pack_id: Offer(**offer) for pack_id, offer in stored.items()}


def _teachers(connection: Connection, key: Key) -> dict[str, Offer]:
    return news.teachers(_parsed(offers.of_type(connection, key)))


def study_next(engine: Engine) -> None:
    with engine.begin() as connection:
        for fleet_id, name, waited_s in pack_types.wanting_study(connection):
            key = Key(fleet_id, name)
            if waited_s > _LONGEST_WAIT_S or not offers.is_astir(connection, key, QUIET_S):
                pack_types.begin_study(connection, key)
                break
        else:
            return
    _study(engine, key)


def _study(engine: Engine, key: Key) -> None:
    began_s = time.monotonic()
    with engine.connect() as connection:
        kind, now = pack_types.get(connection, key), _teachers(connection, key)
        if kind is None:
            return
        before, adopted = _parsed(kind.studied), pack_types.version(connection, key, kind.adopted)
        chemistry, rating_ah = next((offer.chemistry for offer in now.values()), None), news.rating_of(now)
        # A version that rests on data which has since been put right is no rival: it must go in any case.
        is_void = news.is_corrected(now, before) or bool(adopted and now and adopted.chemistry != chemistry)
        taught_until_s = adopted.taught_until_s if adopted else {}
        teachers = {
            pack.id: _teacher(connection, pack, taught_until_s.get(pack.id, -math.inf))
            for pack in sorted(packs.by_id(connection, news.best(now)).values(), key=lambda pack: pack.id)
        }
    found, new = study.Answer("Learning needs two used packs of one chemistry and rating."), None
    if len(teachers) > 1 and rating_ah and chemistry and chemistry != "lead-acid":
        rival, may_tie = bool(adopted) and not is_void, news.has_new_tests(now, before)
        found = _ask(study.Question(chemistry, rating_ah, list(teachers.values()), rival, may_tie))
        if found.document:
            tests = sum(len(teacher.tests) for teacher in teachers.values())
            until_s = {pack_id: _newest_s(teacher) for pack_id, teacher in teachers.items()}
            new = NewVersion(chemistry, rating_ah, found.gain, tests, until_s, found.document)
    with engine.begin() as connection:
        if new:
            pack_types.adopt(connection, key, new)
        elif is_void:
            pack_types.disown(connection, key)
        studied = {pack_id: offer._asdict() for pack_id, offer in now.items()}
        pack_types.end_study(connection, key, studied, found.outcome, pause_s=(time.monotonic() - began_s) / 2)


def _ask(question: study.Question) -> study.Answer:
    try:
        return apart.call(study.answer, question)
    except apart.FailedError:
        _log.error("a type's packs could not be studied")
        return study.Answer("Learning failed; the worker's log says why. It is tried again when there is new data.")
    finally:
        apart.end()


def _teacher(connection: Connection, pack: Pack, taught_until_s: float) -> study.Teacher:
    swings = events.swings(connection, pack.id, END_MS, _NEWEST_SWINGS, _WIDEST_SWINGS)
    return study.Teacher(swings, pack.spec.current_sign, bench.of_mean_cell(connection, pack), taught_until_s)


def _newest_s(teacher: study.Teacher) -> float:
    return max([0.0, *(event.time_s for event in teacher.swings), *(test.time_s for test in teacher.tests)])
