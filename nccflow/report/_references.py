"""The papers that a methods paragraph can cite."""

# Each citation in the text, with its entry in the list of references.
REFERENCES = {
    "Andersson and Sotiropoulos 2016": "Andersson JLR, Sotiropoulos SN (2016). An integrated "
    "approach to correction for off-resonance effects and subject movement in diffusion MR "
    "imaging. NeuroImage 125:1063-1078.",
    "Andersson et al. 2003": "Andersson JLR, Skare S, Ashburner J (2003). How to correct "
    "susceptibility distortions in spin-echo echo-planar images: application to diffusion tensor "
    "imaging. NeuroImage 20:870-888.",
    "Andersson et al. 2016": "Andersson JLR, Graham MS, Zsoldos E, Sotiropoulos SN (2016). "
    "Incorporating outlier detection and replacement into a non-parametric framework for movement "
    "and distortion correction of diffusion MR images. NeuroImage 141:556-572.",
    "Andersson et al. 2017": "Andersson JLR, Graham MS, Drobnjak I, Zhang H, Filippini N, "
    "Bastiani M (2017). Towards a comprehensive framework for movement and distortion correction "
    "of diffusion MR images: within volume movement. NeuroImage 152:450-466.",
    "Chambolle and Pock 2011": "Chambolle A, Pock T (2011). A first-order primal-dual algorithm "
    "for convex problems with applications to imaging. J Math Imaging Vis 40:120-145.",
    "Descoteaux et al. 2007": "Descoteaux M, Angelino E, Fitzgibbons S, Deriche R (2007). "
    "Regularized, fast, and robust analytical Q-ball imaging. Magn Reson Med 58:497-510.",
    "Firth 1993": "Firth D (1993). Bias reduction of maximum likelihood estimates. Biometrika "
    "80:27-38.",
    "Garyfallidis et al. 2014": "Garyfallidis E, Brett M, Amirbekian B, et al. (2014). Dipy, a "
    "library for the analysis of diffusion MRI data. Front Neuroinform 8:8.",
    "Gavish and Donoho 2017": "Gavish M, Donoho DL (2017). Optimal shrinkage of singular values. "
    "IEEE Trans Inf Theory 63:2137-2152.",
    "Gopi et al. 2013": "Gopi VP, Palanisamy P, Wahid KA, Babyn P (2013). MR image reconstruction "
    "based on iterative split Bregman algorithm and nonlocal total variation. Comput Math Methods "
    "Med 2013:985819.",
    "Gorgolewski et al. 2011": "Gorgolewski K, Burns CD, Madison C, et al. (2011). Nipype: a "
    "flexible, lightweight and extensible neuroimaging data processing framework in Python. Front "
    "Neuroinform 5:13.",
    "Goldstein and Osher 2009": "Goldstein T, Osher S (2009). The split Bregman method for "
    "L1-regularized problems. SIAM J Imaging Sci 2:323-343.",
    "Henriques et al. 2021": "Henriques RN, Jespersen SN, Jones DK, Veraart J (2021). Toward more "
    "robust and reproducible diffusion kurtosis imaging. Magn Reson Med 86:1600-1613.",
    "Husse et al. 2004": "Husse S, Goussard Y, Idier J (2004). Extended forms of Geman & Yang "
    "algorithm: application to MRI reconstruction. Proc IEEE ICASSP.",
    "Jensen et al. 2005": "Jensen JH, Helpern JA, Ramani A, Lu H, Kaczynski K (2005). Diffusional "
    "kurtosis imaging: the quantification of non-Gaussian water diffusion by means of magnetic "
    "resonance imaging. Magn Reson Med 53:1432-1440.",
    "Jeurissen et al. 2014": "Jeurissen B, Tournier JD, Dhollander T, Connelly A, Sijbers J "
    "(2014). Multi-tissue constrained spherical deconvolution for improved analysis of "
    "multi-shell diffusion MRI data. NeuroImage 103:411-426.",
    "Jezzard and Balaban 1995": "Jezzard P, Balaban RS (1995). Correction for geometric distortion "
    "in echo planar images from B0 field variations. Magn Reson Med 34:65-73.",
    "Kellner et al. 2016": "Kellner E, Dhital B, Kiselev VG, Reisert M (2016). Gibbs-ringing "
    "artifact removal based on local subvoxel-shifts. Magn Reson Med 76:1574-1581.",
    "Koay and Basser 2006": "Koay CG, Basser PJ (2006). Analytically exact correction scheme for "
    "signal extraction from noisy magnitude MR signals. J Magn Reson 179:317-322.",
    "Koay et al. 2006": "Koay CG, Chang LC, Carew JD, Pierpaoli C, Basser PJ (2006). A unifying "
    "theoretical and algorithmic framework for least squares methods of estimation in diffusion "
    "tensor imaging. J Magn Reson 182:115-125.",
    "Koay et al. 2007": "Koay CG, Chang LC, Pierpaoli C, Basser PJ (2007). Error propagation "
    "framework for diffusion tensor imaging via diffusion tensor representations. IEEE Trans Med "
    "Imaging 26:1017-1034.",
    "Leemans and Jones 2009": "Leemans A, Jones DK (2009). The B-matrix must be rotated when "
    "correcting for subject motion in DTI data. Magn Reson Med 61:1336-1349.",
    "Mohsin et al. 2015": "Mohsin YQ, Ongie G, Jacob M (2015). Iterative shrinkage algorithm for "
    "patch-smoothness regularized medical image recovery. IEEE Trans Med Imaging 34:2417-2428.",
    "Pruessmann et al. 1999": "Pruessmann KP, Weiger M, Scheidegger MB, Boesiger P (1999). SENSE: "
    "sensitivity encoding for fast MRI. Magn Reson Med 42:952-962.",
    "Ruthotto et al. 2012": "Ruthotto L, Kugel H, Olesch J, et al. (2012). Diffeomorphic "
    "susceptibility artifact correction of diffusion-weighted magnetic resonance images. Phys Med "
    "Biol 57:5715-5731.",
    "Schilling et al. 2019": "Schilling KG, Yeh FC, Nath V, et al. (2019). A fiber coherence "
    "index for quality control of B-table orientation in diffusion MRI scans. Magn Reson Imaging "
    "58:82-89.",
    "Stein 1981": "Stein CM (1981). Estimation of the mean of a multivariate normal distribution. "
    "Ann Stat 9:1135-1151.",
    "Tabesh et al. 2011": "Tabesh A, Jensen JH, Ardekani BA, Helpern JA (2011). Estimation of "
    "tensors and tensor-derived measures in diffusional kurtosis imaging. Magn Reson Med "
    "65:823-836.",
    "Tournier et al. 2007": "Tournier JD, Calamante F, Connelly A (2007). Robust determination of "
    "the fibre orientation distribution in diffusion MRI: non-negativity constrained "
    "super-resolved spherical deconvolution. NeuroImage 35:1459-1472.",
    "Uecker et al. 2014": "Uecker M, Lai P, Murphy MJ, et al. (2014). ESPIRiT: an eigenvalue "
    "approach to autocalibrating parallel MRI: where SENSE meets GRAPPA. Magn Reson Med "
    "71:990-1001.",
    "Varadarajan and Haldar 2015": "Varadarajan D, Haldar JP (2015). A majorize-minimize "
    "framework for Rician and non-central chi MR images. IEEE Trans Med Imaging 34:2191-2202.",
    "Veraart et al. 2013": "Veraart J, Sijbers J, Sunaert S, Leemans A, Jeurissen B (2013). "
    "Weighted linear least squares estimation of diffusion MRI parameters: strengths, limitations, "
    "and pitfalls. NeuroImage 81:335-346.",
    "Veraart et al. 2016": "Veraart J, Fieremans E, Novikov DS (2016). Diffusion MRI noise "
    "mapping using random matrix theory. Magn Reson Med 76:1582-1593.",
    "Vos et al. 2017": "Vos SB, Tax CMW, Luijten PR, Ourselin S, Leemans A, Froeling M (2017). The "
    "importance of correcting for signal drift in diffusion MRI. Magn Reson Med 77:285-299.",
}


def cited_in(text: str) -> list[str]:
    """Return the references of the citations in `text`, in alphabetical order."""
    return sorted(entry for citation, entry in REFERENCES.items() if citation in text)
