"""The registers of Trinamic's stepper drivers, to be held against each chip's data sheet.

A line is a register: its address, its name, and its fields, each with its bit or its highest and lowest bit. An `s`
marks a signed field. An indented line goes on with the one above. The names are those that Klipper's DUMP_TMC shows.
"""

import re
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

from klipsniff.decoding.payloads.base import signed

_EVERY_CHIP = """
01 GSTAT        reset=0 drv_err=1 uv_cp=2
10 IHOLD_IRUN   ihold=4:0 irun=12:8 iholddelay=19:16
11 TPOWERDOWN   tpowerdown=7:0
12 TSTEP        tstep=19:0
13 TPWMTHRS     tpwmthrs=19:0
6A MSCNT        mscnt=9:0
6B MSCURACT     cur_a=8:0s cur_b=24:16s
"""
_STEALTHCHOP_2 = """
02 IFCNT        ifcnt=7:0
70 PWMCONF      pwm_ofs=7:0 pwm_grad=15:8 pwm_freq=17:16 pwm_autoscale=18 pwm_autograd=19 freewheel=21:20
                pwm_reg=27:24 pwm_lim=31:28
71 PWM_SCALE    pwm_scale_sum=7:0 pwm_scale_auto=24:16s
72 PWM_AUTO     pwm_ofs_auto=7:0 pwm_grad_auto=23:16
"""
_TMC2208 = """
00 GCONF        i_scale_analog=0 internal_rsense=1 en_spreadcycle=2 shaft=3 index_otpw=4 index_step=5 pdn_disable=6
                mstep_reg_select=7 multistep_filt=8 test_mode=9
03 SLAVECONF    senddelay=11:8
04 OTP_PROG     otpbit=2:0 otpbyte=5:4 otpmagic=15:8
05 OTP_READ     otp_fclktrim=4:0 otp_ottrim=5 otp_internalrsense=6 otp_tbl=7 otp_pwm_grad=11:8 otp_pwm_autograd=12
                otp_tpwmthrs=15:13 otp_pwm_ofs=16 otp_pwm_reg=17 otp_pwm_freq=18 otp_iholddelay=20:19
                otp_ihold=22:21 otp_en_spreadcycle=23
06 IOIN         enn=0 ms1=2 ms2=3 diag=4 pdn_uart=6 step=7 sel_a=8 dir=9 version=31:24
07 FACTORY_CONF fclktrim=4:0 ottrim=9:8
22 VACTUAL      vactual=23:0
6C CHOPCONF     toff=3:0 hstrt=6:4 hend=10:7 tbl=16:15 vsense=17 mres=27:24 intpol=28 dedge=29 diss2g=30 diss2vs=31
6F DRV_STATUS   otpw=0 ot=1 s2ga=2 s2gb=3 s2vsa=4 s2vsb=5 ola=6 olb=7 t120=8 t143=9 t150=10 t157=11 cs_actual=20:16
                stealth=30 stst=31
"""
# A [tmc2208] section also serves the TMC2224 and TMC2225. They have sel_a=0, and their pins in another order.
_TMC2224 = """
06 IOIN         pdn_uart=1 spread=2 dir=3 enn=4 step=5 ms1=6 ms2=7 sel_a=8 version=31:24
"""
_TMC2209 = """
06 IOIN         enn=0 ms1=2 ms2=3 diag=4 pdn_uart=6 step=7 spread_en=8 dir=9 version=31:24
14 TCOOLTHRS    tcoolthrs=19:0
40 SGTHRS       sgthrs=7:0
41 SG_RESULT    sg_result=9:0
42 COOLCONF     semin=3:0 seup=6:5 semax=11:8 sedn=14:13 seimin=15
"""
_SPI_CHIPS = """
14 TCOOLTHRS    tcoolthrs=19:0
15 THIGH        thigh=19:0
60 MSLUT0       mslut0=31:0
61 MSLUT1       mslut1=31:0
62 MSLUT2       mslut2=31:0
63 MSLUT3       mslut3=31:0
64 MSLUT4       mslut4=31:0
65 MSLUT5       mslut5=31:0
66 MSLUT6       mslut6=31:0
67 MSLUT7       mslut7=31:0
68 MSLUTSEL     w0=1:0 w1=3:2 w2=5:4 w3=7:6 x1=15:8 x2=23:16 x3=31:24
69 MSLUTSTART   start_sin=7:0 start_sin90=23:16
6D COOLCONF     semin=3:0 seup=6:5 semax=11:8 sedn=14:13 seimin=15 sgt=22:16s sfilt=24
"""
_TMC2130 = """
00 GCONF        i_scale_analog=0 internal_rsense=1 en_pwm_mode=2 enc_commutation=3 shaft=4 diag0_error=5 diag0_otpw=6
                diag0_stall=7 diag1_stall=8 diag1_index=9 diag1_onstate=10 diag1_steps_skipped=11
                diag0_int_pushpull=12 diag1_pushpull=13 small_hysteresis=14 stop_enable=15 direct_mode=16 test_mode=17
04 IOIN         step=0 dir=1 dcen_cfg4=2 dcin_cfg5=3 drv_enn_cfg6=4 dco=5 version=31:24
2D XDIRECT
6C CHOPCONF     toff=3:0 hstrt=6:4 hend=10:7 fd3=11 disfdcc=12 rndtf=13 chm=14 tbl=16:15 vsense=17 vhighfs=18
                vhighchm=19 sync=23:20 mres=27:24 intpol=28 dedge=29 diss2g=30
6E DCCTRL
6F DRV_STATUS   sg_result=9:0 fsactive=15 cs_actual=20:16 stallguard=24 ot=25 otpw=26 s2ga=27 s2gb=28 ola=29 olb=30
                stst=31
70 PWMCONF      pwm_ampl=7:0 pwm_grad=15:8 pwm_freq=17:16 pwm_autoscale=18 pwm_symmetric=19 freewheel=21:20
71 PWM_SCALE    pwm_scale=7:0
72 ENCM_CTRL
73 LOST_STEPS   lost_steps=19:0
"""
_TMC2240_AND_TMC5160 = """
0B GLOBALSCALER globalscaler=7:0
38 ENCMODE
39 X_ENC
3A ENC_CONST
3B ENC_STATUS
3C ENC_LATCH
6C CHOPCONF     toff=3:0 hstrt=6:4 hend=10:7 fd3=11 disfdcc=12 chm=14 tbl=16:15 vhighfs=18 vhighchm=19 tpfd=23:20
                mres=27:24 intpol=28 dedge=29 diss2g=30 diss2vs=31
6F DRV_STATUS   sg_result=9:0 s2vsa=12 s2vsb=13 stealth=14 fsactive=15 cs_actual=20:16 stallguard=24 ot=25 otpw=26
                s2ga=27 s2gb=28 ola=29 olb=30 stst=31
"""
_TMC2240 = """
00 GCONF        faststandstill=1 en_pwm_mode=2 multistep_filt=3 shaft=4 diag0_error=5 diag0_otpw=6 diag0_stall=7
                diag1_stall=8 diag1_index=9 diag1_onstate=10 diag0_pushpull=12 diag1_pushpull=13 small_hysteresis=14
                stop_enable=15 direct_mode=16
01 GSTAT        reset=0 drv_err=1 uv_cp=2 register_reset=3 vm_uvlo=4
03 NODECONF
04 IOIN         step=0 dir=1 encb=2 enca=3 drv_enn=4 encn=5 uart_en=6 comp_a=8 comp_b=9 comp_a1_a2=10 comp_b1_b2=11
                output=12 ext_res_det=13 ext_clk=14 adc_err=15 silicon_rv=18:16 version=31:24
0A DRV_CONF     current_range=1:0 slope_control=5:4
10 IHOLD_IRUN   ihold=4:0 irun=12:8 iholddelay=19:16 irundelay=27:24
2D DIRECT_MODE
50 ADC_VSUPPLY_AIN adc_vsupply=12:0 adc_ain=28:16
51 ADC_TEMP     adc_temp=12:0
52 OTW_OV_VTH   overvoltage_vth=12:0 overtempprewarning_vth=28:16
69 MSLUTSTART   start_sin=7:0 start_sin90=23:16 offset_sin90=31:24s
70 PWMCONF      pwm_ofs=7:0 pwm_grad=15:8 pwm_freq=17:16 pwm_autoscale=18 pwm_autograd=19 freewheel=21:20
                pwm_meas_sd_enable=22 pwm_dis_reg_stst=23 pwm_reg=27:24 pwm_lim=31:28
71 PWM_SCALE    pwm_scale_sum=9:0 pwm_scale_auto=24:16s
74 SG4_THRS     sg4_thrs=7:0 sg4_filt_en=8 sg4_angle_offset=9
75 SG4_RESULT   sg4_result=9:0
76 SG4_IND      sg4_ind_0=7:0 sg4_ind_1=15:8 sg4_ind_2=23:16 sg4_ind_3=31:24
"""
# Without its ramp generator, which Klipper does not use.
_TMC5160 = """
00 GCONF        recalibrate=0 faststandstill=1 en_pwm_mode=2 multistep_filt=3 shaft=4 diag0_error=5 diag0_otpw=6
                diag0_stall=7 diag1_stall=8 diag1_index=9 diag1_onstate=10 diag1_steps_skipped=11
                diag0_int_pushpull=12 diag1_poscomp_pushpull=13 small_hysteresis=14 stop_enable=15 direct_mode=16
                test_mode=17
03 SLAVECONF
04 IOIN         refl_step=0 refr_dir=1 encb_dcen_cfg4=2 enca_dcin_cfg5=3 drv_enn=4 enc_n_dco_cfg6=5 sd_mode=6
                swcomp_in=7 version=31:24
07 OTP_READ     otp_fclktrim=4:0 otp_s2_level=5 otp_bbm=6 otp_tbl=7
08 FACTORY_CONF factory_conf=4:0
09 SHORT_CONF   s2vs_level=3:0 s2g_level=11:8 short_filter=17:16 shortdelay=18
0A DRV_CONF     bbmtime=4:0 bbmclks=11:8 otselect=17:16 drvstrength=19:18 filt_isense=21:20
0C OFFSET_READ
6E DCCTRL
73 LOST_STEPS   lost_steps=19:0
"""
# A later table replaces a register of an earlier one.
_CHIPS = {
    "tmc2208": (_EVERY_CHIP, _STEALTHCHOP_2, _TMC2208),
    "tmc2224": (_EVERY_CHIP, _STEALTHCHOP_2, _TMC2208, _TMC2224),
    "tmc2209": (_EVERY_CHIP, _STEALTHCHOP_2, _TMC2208, _TMC2209),
    "tmc2130": (_EVERY_CHIP, _SPI_CHIPS, _TMC2130),
    "tmc2240": (_EVERY_CHIP, _STEALTHCHOP_2, _SPI_CHIPS, _TMC2240_AND_TMC5160, _TMC2240),
    "tmc5160": (_EVERY_CHIP, _STEALTHCHOP_2, _SPI_CHIPS, _TMC2240_AND_TMC5160, _TMC5160),
}
UART_CHIPS = ("tmc2208", "tmc2209", "tmc2240")
SPI_CHIPS = ("tmc2130", "tmc2240", "tmc5160")

# The flags of DRV_STATUS and GSTAT that are faults.
FAULTS = {
    "otpw": "too hot (warning)",
    "ot": "overheated and switched off",
    **dict.fromkeys(("s2ga", "s2gb"), "short to ground"),
    **dict.fromkeys(("s2vsa", "s2vsb"), "short in a coil"),
    **dict.fromkeys(("uv_cp", "vm_uvlo"), "motor voltage too low"),
    "reset": "was reset",
    "drv_err": "switched off after an error",
}


class Field(NamedTuple):
    name: str
    highest_bit: int
    lowest_bit: int
    is_signed: bool

    def of(self, value: int) -> int:
        width = self.highest_bit - self.lowest_bit + 1
        bits = value >> self.lowest_bit & (1 << width) - 1
        return signed(bits, width) if self.is_signed else bits


class Register(NamedTuple):
    name: str
    fields: tuple[Field, ...]


@cache
def registers_of(chip: str) -> dict[int, Register]:
    """By address."""
    lines = re.sub(r"\n +", " ", "".join(_CHIPS[chip])).split("\n")
    rows = (line.split() for line in lines if line)
    return {int(address, 16): Register(name, tuple(_fields(fields))) for address, name, *fields in rows}


def _fields(words: list[str]) -> Iterator[Field]:
    for word in words:
        name, _, bits = word.partition("=")
        highest, _, lowest = bits.removesuffix("s").partition(":")
        yield Field(name, int(highest), int(lowest or highest), bits.endswith("s"))


@cache
def agreed_register(chips: tuple[str, ...], address: int) -> Register:
    """As far as all of these chips that have it agree on it."""
    found = [registers_of(chip)[address] for chip in chips if address in registers_of(chip)]
    if len({each.name for each in found}) != 1:
        return Register(f"0x{address:02x}", ())
    return Register(found[0].name, tuple(each for each in found[0].fields if all(each in own.fields for own in found)))


def all_field_names() -> set[str]:
    return {field.name for chip in _CHIPS for register in registers_of(chip).values() for field in register.fields}
