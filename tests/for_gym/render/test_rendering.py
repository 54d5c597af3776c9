import copy

import gymnasium
import numpy as np
import pytest
from PIL import Image

import mec_gym
from helpers import central, split_action

SENT_COLOUR = (0xD5, 0x5E, 0x00)


def after_two_steps(power=1, **options):
    env = central(arrival_prob=1, mean_gain_db=120, **options)
    env.reset(seed=0)
    for _ in range(2):
        env.step([-0.9, power] * env.config.num_devices + [0])
    return env


@pytest.mark.parametrize("count", [1, 4, 50, 3000])
def test_frames_show_who_sends(count):
    sending, silent = (
        after_two_steps(power, num_devices=count, render_mode="rgb_array").render()
        for power in (1, -1)
    )
    assert (sending.shape, sending.dtype) == ((448, 800, 3), np.uint8)
    assert (sending == SENT_COLOUR).all(axis=2).sum() > (silent == SENT_COLOUR).all(
        axis=2
    ).sum() + 500


def test_text_shows_the_queues_and_transfers():
    lines = after_two_steps(render_mode="ansi").render().splitlines()
    assert lines[0].startswith("step 2")
    assert lines[2].split()[2:] == ["0.75", "9.00", "#" * 9]
    assert lines[-1].split() == ["server", "3.00", "3.00", "###"]


@pytest.mark.parametrize("mode", ["rgb_array", "ansi"])
def test_all_environments_draw_the_same(mode):
    one, team = central(render_mode=mode), mec_gym.parallel_env(render_mode=mode)
    batch = gymnasium.make_vec("MecCentral-v0", 1, render_mode=mode)
    action = np.zeros(9)
    for env, own in ((one, action), (team, split_action(team, action)), (batch, action[None])):
        env.reset(seed=1)
        env.step(own)
    assert np.array_equal(one.render(), team.render())
    assert np.array_equal(one.render(), batch.render()[0])


def test_human_mode_draws_in_a_window(monkeypatch):
    import pygame

    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    env = after_two_steps(render_mode="human")
    shown = pygame.surfarray.array3d(pygame.display.get_surface()).swapaxes(0, 1)
    assert np.array_equal(shown, after_two_steps(render_mode="rgb_array").render())
    assert copy.deepcopy(env).state.server_queue == env.state.server_queue
    env.close()
    assert not pygame.display.get_init()


def test_human_mode_without_a_screen_prints_text(monkeypatch, capsys):
    monkeypatch.setattr("mec_gym.render.viewer._has_screen", lambda: False)
    with pytest.warns(UserWarning, match="no screen"):
        after_two_steps(render_mode="human")
    assert "step 2" in capsys.readouterr().out


def test_record_video(tmp_path):
    env = gymnasium.make("MecCentral-v0", render_mode="rgb_array")
    env = gymnasium.wrappers.RecordVideo(env, str(tmp_path / "videos"))
    env.reset(seed=0)
    env.step(np.zeros(9, np.float32))
    env.close()
    assert next(tmp_path.glob("videos/*.mp4")).stat().st_size > 1000


def test_watch(cli):
    assert cli("watch local --blocks 3 --gif a.gif")[0] == 0
    with Image.open("a.gif") as gif:
        assert gif.n_frames == 3
    assert "step 3" in cli("watch local --blocks 3 --text")[1]
