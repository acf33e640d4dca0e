"""TIFFs that tifffile and Pillow write, on a mesh with a node at the centre of each pixel."""

import numpy as np
import pytest
import tifffile
from dolfinx import fem
from PIL import Image, ImageOps

import fem_eop as eop

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
# Time, z, channel, row, column.
DATA = np.random.default_rng(1).integers(0, 256, (2, 2, 3, 5, 6), np.uint8)
ROWS, COLOURS, LUMINANCE = DATA[0, 0, 0], np.moveaxis(DATA[0, 0], 0, -1), [0.299, 0.587, 0.114]


def assert_shows(path, rows, atol=1e-7, **keywords):
    """`rows` go from the top down, and may have pages before them."""
    shape = rows.shape[::-1]
    mesh = eop.box([0] * rows.ndim, shape, shape)
    u = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    eop.load_field(path, u, **keywords)
    x = u.function_space.tabulate_dof_coordinates()[:, : rows.ndim]
    centres = np.isclose(x % 1, 0.5).all(axis=1)
    i, j, *k = x[centres].astype(int).T
    np.testing.assert_allclose(u.x.array[centres], rows[*k, -1 - j, i], 1e-13, atol)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("compression", [None, "lzw"])
def test_numbers_of_any_type_and_byte_order(tmp_path, order, compression):
    wide = ROWS.astype(int)
    for kind, stored, meant in [
        ("i1", wide - 128, ROWS / 255),
        ("i2", 257 * wide - 2**15, ROWS / 255),
        ("u2", 256 * wide + 1, (256 * wide + 1) / 65535),
        ("i4", wide - 2**30, None),
        ("u4", wide + 2**31, None),
        ("f2", ROWS / 4, None),
        ("f4", ROWS / 4, None),
        ("f8", 1e60 + 1e50 * ROWS, None),
    ]:
        options = {"byteorder": order, "compression": compression, "predictor": bool(compression)}
        tifffile.imwrite(path := tmp_path / "a.tif", stored.astype(kind), **options)
        assert_shows(path, stored if meant is None else meant)


@pytest.mark.parametrize("turn", range(1, 9))
def test_a_turned_picture_is_taken_as_a_viewer_shows_it(tmp_path, turn):
    image = Image.fromarray(ROWS)
    image.getexif()[274] = turn
    tifffile.imwrite(tmp_path / "a.tif", ROWS, extratags=[(274, "H", 1, turn)])
    assert_shows(tmp_path / "a.tif", np.asarray(ImageOps.exif_transpose(image)) / 255)


@pytest.mark.parametrize(
    ("mode", "compression"),
    [
        ("1", "group4"),
        ("1", None),
        ("L", "tiff_lzw"),
        ("L", "jpeg"),
        ("P", "packbits"),
        ("LA", None),
        ("RGBA", "tiff_lzw"),
        ("RGB", "jpeg"),
        ("CMYK", None),
        ("YCbCr", "jpeg"),
    ],
)
def test_pillows_files_look_as_they_do_in_pillow(tmp_path, mode, compression):
    image = Image.fromarray(np.dstack([COLOURS, DATA[1, 0, 0]]))
    (image if "A" in mode else image.convert("RGB")).convert(mode).save(
        path := tmp_path / "a.tif", compression=compression
    )
    with Image.open(path) as saved:
        shown = Image.alpha_composite(Image.new("RGBA", (6, 5), "white"), saved.convert("RGBA"))
    assert_shows(path, np.asarray(shown.convert("L")) / 255, atol=0.006)


def test_planes_of_colour_and_white_as_0(tmp_path):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, DATA[0, 0] * np.uint16(257), photometric="rgb", planarconfig="separate")
    assert_shows(path, COLOURS @ LUMINANCE / 255)
    tifffile.imwrite(path, ROWS, photometric="miniswhite", bigtiff=True, tile=(16, 16))
    assert_shows(path, 1 - ROWS / 255)
    tifffile.imwrite(path, np.dstack([ROWS // 2, 0 * ROWS + 153]), extrasamples=["assocalpha"])
    assert_shows(path, ROWS // 2 / 255 + 0.4)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_time_a_slice_and_a_channel_are_picked(tmp_path, kind):
    def saved(data, axes):
        options = {"metadata": {"axes": axes}, "photometric": "minisblack", kind: True}
        tifffile.imwrite(tmp_path / "a.tif", data, **options)
        return tmp_path / "a.tif"

    assert_shows(saved(DATA, "TZCYX"), DATA[1, :, 2] / 255, page=-1, channel=2)
    assert_shows(path := saved(DATA[0], "ZCYX"), DATA[0, :, 1] / 255, channel=1)
    assert_shows(path, DATA[0, 1, 0] / 255, page=1, channel=0)
    for keywords, words in [
        ({}, "3 channels. Pick one with channel="),
        ({"channel": 0}, "lies in 2D.* page="),
        ({"channel": 3}, "no channel 3. Give one from 0 to 2"),
        ({"channel": 0, "page": 2}, "no page 2"),
    ]:
        with pytest.raises(ValueError, match=words):
            assert_shows(path, ROWS, **keywords)
    for axes, word in (("CYX", "channel"), ("TYX", "page")):
        assert_shows(path := saved(DATA[0, 0], axes), DATA[0, 0, 1] / 255, **{word: 1})
        with pytest.warns(UserWarning, match=f"slices along z.*{word}="):
            assert_shows(path, DATA[0, 0] / 255)


def test_samples_that_are_no_colours_need_a_channel(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", COLOURS, photometric=1, planarconfig="contig")
    assert_shows(path, COLOURS[..., 2] / 255, channel=2)
    with pytest.raises(ValueError, match="3 channels"):
        assert_shows(path, ROWS)


def test_pages_written_one_by_one_make_a_volume_without_the_preview(tmp_path):
    for rows in (ROWS[:2, :2], *DATA[0, 0]):
        tifffile.imwrite(tmp_path / "a.tif", rows, append=True)
    assert_shows(tmp_path / "a.tif", DATA[0, 0] / 255)


def test_other_pictures_have_channels_and_frames_too(tmp_path):
    Image.fromarray(COLOURS).save(tmp_path / "a.png")
    assert_shows(tmp_path / "a.png", COLOURS[..., 1] / 255, channel=1)
    first, *others = map(Image.fromarray, DATA[0, 0])
    first.save(tmp_path / "a.gif", save_all=True, append_images=others)
    assert_shows(tmp_path / "a.gif", DATA[0, 0, 2] / 255, page=2)
    with pytest.warns(UserWarning, match="3 frames"):
        assert_shows(tmp_path / "a.gif", ROWS / 255)


@pytest.mark.parametrize(
    "options",
    [{}, {"metadata": None}, {"compression": "lzw"}, {"imagej": True, "metadata": {"axes": "ZYX"}}],
)
def test_a_stack_that_is_cut_short_is_not_taken_for_a_thinner_one(tmp_path, options):
    tifffile.imwrite(path := tmp_path / "a.tif", DATA[0, 0], photometric="minisblack", **options)
    whole, refused = path.read_bytes(), 0
    for size in range(4, len(whole), 13):
        path.write_bytes(whole[:size])
        try:
            assert_shows(path, DATA[0, 0] / 255)
        except ValueError as error:
            assert "cut short" in str(error)
            refused += 1
    assert refused


def test_slices_that_the_file_lists_but_lacks_are_not_taken_for_black(tmp_path):
    path = tmp_path / "a.ome.tif"
    tifffile.imwrite(path, DATA[0, :, 0], metadata={"axes": "ZYX"})
    path.write_bytes(path.read_bytes().replace(b'SizeZ="2"', b'SizeZ="3"'))
    with pytest.raises(ValueError, match="cut short or damaged"):
        assert_shows(path, DATA[0, 0])
