"""Simulated EPI in the files of Siemens scanners, of software VB or of VD and later."""

import struct

import numpy as np
import pytest

from tests.support import epi_scans

_FLAGS = {
    epi_scans.NOISE: "NOISEADJSCAN",
    epi_scans.CALIBRATION: "PATREFSCAN",
    epi_scans.ALSO_IMAGING: "PATREFANDIMASCAN",
    epi_scans.REVERSE: "REFLECT",
    epi_scans.NAVIGATOR: "PHASCOR",
}
_COUNTERS = {
    "Lin": "kspace_encode_step_1",
    "Sli": "slice",
    "Rep": "repetition",
    "Ave": "average",
    "Seg": "segment",
}
# Half a turn about (1, 1, 0): phase encoding along y, the readout along x, slices against z.
_QUATERNION = (0, 0.5**0.5, 0.5**0.5, 0)


def b_matrices(bvals, lps_directions):
    """Return the eight free parameters in which a diffusion sequence stores each encoding."""
    b, (x, y, z) = np.asarray(bvals), np.transpose(lps_directions)
    entries = [x * abs(x), y * abs(y), z * abs(z), x * y, x * z, y * z, 1, 0]
    return np.rint(16384 + np.transpose([b * entry for entry in entries])).astype(int)


def _header(scanner, name, changes):
    (dx, dy, dz), ramp, flat = scanner.voxel_size, epi_scans.RAMP, epi_scans.FLAT
    settings = {
        "tProtocolName": f'"{name}"',
        "sRXSPEC.alDwellTime[0]": round(500 * (2 * (ramp - epi_scans.WAIT) + flat) / scanner.width),
        "sKSpace.lBaseResolution": scanner.width,
        "sKSpace.lPhaseEncodingLines": scanner.height,
        "sSliceArray.lSize": scanner.signal.shape[2],
        "sSliceArray.asSlice[0].dReadoutFOV": scanner.width * dx,
        "sSliceArray.asSlice[0].dPhaseFOV": scanner.height * dy,
        "sSliceArray.asSlice[0].dThickness": dz,
        "sPat.ucRefScanMode": 2 if scanner.sequence.calibration == "embedded" else 4,
        **changes,
    }
    timing = {
        "alRegridMode": 2,
        "alRegridRampupTime": ramp,
        "alRegridFlattopTime": flat,
        "alRegridRampdownTime": ramp,
        "alRegridDelaySamplesTime": epi_scans.WAIT,
        "lEchoSpacing": 2 * ramp + flat,
    }
    lines = "".join(f"{key} = {value}\n" for key, value in settings.items())
    sections = {
        "Meas": "".join(f'<ParamLong."{key}"> {{ {x:.0f} }}\n' for key, x in timing.items()),
        "MeasYaps": f"### ASCCONV BEGIN ###\n{lines}### ASCCONV END ###",
    }
    body = b"".join(
        key.encode() + b"\0" + struct.pack("<I", len(text)) + text.encode()
        for key, text in sections.items()
    )
    body = body.ljust(20000, b"\0")  # A short header would pass for the mark of software VD.
    return struct.pack("<II", 8 + len(body), len(sections)) + body


def _blocks(rows, modern, parameters):
    formats = pytest.importorskip("twixtools").mdh_def
    kind = formats.Scan_header if modern else formats.VB17_header
    for row in rows:
        head, block = row["head"], kind()
        for flag in (name for bit, name in _FLAGS.items() if head["flags"] & bit):
            formats.add_flag(block, flag)
        for theirs, ours in _COUNTERS.items():
            setattr(block.Counter, theirs, head["idx"][ours])
        block.SamplesInScan, block.UsedChannels = head["number_of_samples"], head["active_channels"]
        block.CenterCol, block.CenterLin = head["center_sample"], head["idx"]["user"][5]
        place = block.SliceData.SlicePos
        place.Sag, place.Cor, place.Tra = head["position"]
        block.SliceData.Quaternion[:] = _QUATERNION
        if parameters is not None:
            own = parameters[head["idx"]["repetition"]]
            block.IceProgramPara[:4] = own[:4]
            (block.IceProgramPara[4:8] if modern else block.FreePara)[:] = own[4:]
        before = bytes(formats.Channel_header() if modern else block)
        yield bytes(block) * modern
        yield from (before + x.tobytes() for x in row["data"].reshape(block.UsedChannels, -1))
    end = kind()
    formats.add_flag(end, "ACQEND")
    yield bytes(end)


def write_siemens(path, scanner, rows, *, modern=True, parameters=None, protocol=None):
    """Write the `rows` of a `Scanner`. From VD on, the noise is a measurement of its own."""

    def measurement(name, chosen):
        header = _header(scanner, name, protocol or {})
        return header + b"".join(_blocks(chosen, modern, parameters))

    if not modern:
        path.write_bytes(measurement("ep2d", rows))
        return path
    is_noise = rows["head"]["flags"] & epi_scans.NOISE > 0
    parts = [measurement("AdjCoilSens", rows[is_noise]), measurement("ep2d", rows[~is_noise])]
    index, start = struct.pack("<II", 0, len(parts)), 10240
    for number, part in enumerate(parts):
        index += struct.pack("<IIQQ128x", number, number, start, len(part))
        start += len(part)
    path.write_bytes(index.ljust(10240, b"\0") + b"".join(parts))
    return path
