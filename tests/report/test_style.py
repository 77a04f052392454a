import threading

import matplotlib

from lvsim.report.style import styled


def test_drawing_in_two_threads_leaves_the_users_settings_alone():
    """Unless they take turns, the second thread saves the first one's style, and ends last."""
    inside, first_done = threading.Event(), threading.Event()
    second = threading.Thread(target=styled(lambda: (inside.set(), first_done.wait())))
    with matplotlib.rc_context({"font.size": 21}):
        styled(lambda: (second.start(), inside.wait(0.1)))()
        first_done.set()
        second.join()
        assert matplotlib.rcParams["font.size"] == 21
