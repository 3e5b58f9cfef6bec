"""What to send a VDA 5050 vehicle that is ours to steer. The first row that applies wins.

| The vehicle                                     | It is sent                                  |
|-------------------------------------------------|---------------------------------------------|
| is paused by a person                           | nothing: some resume on `cancelOrder`       |
| has an order that is no longer wanted           | `startPause`, and then `cancelOrder`        |
| is paused by us, and has no order               | `stopPause`                                 |
| has not yet taken the last order or update      | the same again                              |
| has no order                                    | a new one, from where it is                 |
| has less than two nodes of base                 | an update, stitched to the end of the base  |

Orders go at QoS 0, so each message is repeated until the state shows its effect.
"""

import math
from collections.abc import Callable
from pathlib import Path

from fieldfleet.bridges.orders import Orders
from fieldfleet.bridges.vda5050.messages import Error, State, Writer
from fieldfleet.bridges.vda5050.order import Layout, Order
from fieldfleet.service.logs import log
from fieldfleet.wire.encode import Document

Send = Callable[[str, Document], None]  # the last level of the topic, and the message

_REPEAT_SECONDS = 2.0
_CANCELS_WITHIN = 5.0  # seconds, if it can do so while it is paused
_AFTER_A_REFUSAL = 5.0
_MOST_REPEATS = 5  # of an order, before its silence is reported


class Driver:
    def __init__(self, writer: Writer, layout: Layout, send: Send, marker: Path) -> None:
        """`marker` exists while the pause is ours, so that a restart never ends a person's."""
        self._writer, self._layout, self._send, self._marker = writer, layout, send, marker
        self._order: Order | None = None
        self._untaken: Document | None = None  # the last order or update
        self._old_errors: tuple[Error, ...] = ()
        self._sent_at: dict[str, float] = {}  # by action, and "order"
        self._repeats = 0
        self._cancelling_since: float | None = None
        self._refused_at = -math.inf
        self._their_pauses: set[str] | None = None
        self.paused_by_us = marker.exists()
        self.problem: str | None = None

    @property
    def busy(self) -> bool:
        return self._order is not None or self._cancelling_since is not None or self.paused_by_us

    def let_go(self) -> None:
        self._order = self._untaken = self._cancelling_since = None

    def request_state(self, now: float) -> None:
        self._act("stateRequest", now)

    def hear(self, state: State) -> None:
        """A person's pause that comes on top of ours makes it theirs."""
        pauses = state.pauses_by_others()
        if state.paused and self._their_pauses is not None and pauses - self._their_pauses:
            self._note_pause(False)
        self._their_pauses = pauses

    def drive(self, state: State, orders: Orders, now: float) -> None:
        self._take_stock(state, orders, now)
        if state.paused and not self.paused_by_us:
            return
        order = self._order
        if order is not None and not (orders.route and order.suits(orders.route)):
            if self._untaken is not None and self._repeats < _MOST_REPEATS:
                # It may be on its way, and could not be cancelled before it comes.
                self._pause(state, now)
                self._repeats += self._is_due("order", now)
                self.request_state(now)
                return
            self._order = self._untaken = None
        if self._order is None and state.node_states:
            self._cancel(state, bool(orders.route), now)
            return
        self._cancelling_since = None
        if self.paused_by_us:
            self._resume(state, now)
        elif self._untaken is not None:
            self._repeat(self._untaken, now)
        elif orders.route and now - self._refused_at > _AFTER_A_REFUSAL:
            self._extend(state, orders, now)

    def _take_stock(self, state: State, orders: Orders, now: float) -> None:
        if (order := self._order) is None:
            return
        if self._untaken is not None and order.is_taken(state):
            self._untaken = self.problem = None
        if self._untaken is not None and (error := self._refusal_in(state, order)):
            log.warning("the vehicle refused an order", order=order.id, cause=str(error))
            self.problem, self._refused_at = f"it refused an order: {error}", now
            self._order = self._untaken = None
            orders.stop("an order was refused")
            return
        for waypoint in order.passed_in(state):
            orders.reach(waypoint)
        if self._untaken is None and (state.order_id != order.id or not state.node_states):
            self._order = None
            if not order.finished:
                orders.stop("the vehicle has dropped its order")

    def _refusal_in(self, state: State, order: Order) -> Error | None:
        """Errors linger, so only a new one counts, or one that names this order."""
        for error in state.errors:
            named = error.reference("orderId")
            about_orders = error.error_type.lower().startswith(("order", "noroute", "validation"))
            if error not in self._old_errors and (
                named == order.id or (about_orders and not named)
            ):
                return error
        return None

    def _extend(self, state: State, orders: Orders, now: float) -> None:
        if self._order is None:
            if state.driving or (place := state.agv_position) is None:
                return
            self._order = Order((place.x, place.y), place.map_id, self._layout)
        if (body := self._order.extended(orders.route, self._writer.deviation_key)) is not None:
            self._untaken, self._old_errors, self._repeats = body, state.errors, 0
            self._sent_at["order"] = now
            self._send("order", self._writer.headed("order", body, now))

    def _repeat(self, body: Document, now: float) -> None:
        if not self._is_due("order", now):
            return
        self._repeats += 1
        if self._repeats >= _MOST_REPEATS:
            self.problem = "it neither takes nor refuses orders; check its topics and the ACL"
        self._send("order", self._writer.headed("order", body, now))
        self.request_state(now)

    def _cancel(self, state: State, has_work: bool, now: float) -> None:
        if self._cancelling_since is None:
            self._cancelling_since = now
        if has_work and now - self._cancelling_since > _CANCELS_WITHIN and self.paused_by_us:
            self._resume(state, now)  # it can cancel only at its next node
        elif not has_work or now - self._cancelling_since <= _CANCELS_WITHIN:
            self._pause(state, now)
        self._act("cancelOrder", now)

    def _pause(self, state: State, now: float) -> None:
        if not state.paused:
            self._note_pause(True)
            self._act("startPause", now)

    def _resume(self, state: State, now: float) -> None:
        if state.paused:
            self._act("stopPause", now)
        elif now - self._sent_at.get("startPause", -math.inf) > _REPEAT_SECONDS / 4:
            self._note_pause(False)

    def _note_pause(self, ours: bool) -> None:
        if ours == self.paused_by_us:
            return
        self.paused_by_us = ours
        if not ours:  # so that the next pause is not taken for a repeat
            for action in ("startPause", "stopPause", "cancelOrder"):
                self._sent_at.pop(action, None)
        try:
            if ours:
                self._marker.touch()
            else:
                self._marker.unlink(missing_ok=True)
        except OSError as error:
            log.warning("cannot note whose pause it is, for a restart", cause=str(error))

    def _act(self, action: str, now: float) -> None:
        if self._is_due(action, now):
            body = self._writer.instant_action(action)
            self._send("instantActions", self._writer.headed("instantActions", body, now))

    def _is_due(self, what: str, now: float) -> bool:
        """It notes the time, if so."""
        due = abs(now - self._sent_at.get(what, -math.inf)) >= _REPEAT_SECONDS
        if due:
            self._sent_at[what] = now
        return due
