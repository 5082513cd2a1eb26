"""Holds a suite of small plants, so that a default can be tried on more than locomotion."""

from itpo_jax.envs.plants import drives, process, robots

# Defaults may be chosen on these.
DEVELOPMENT = {
    "itpo/Reactor-v0": process.REACTOR,
    "itpo/Heater-v0": process.HEATER,
    "itpo/Tanks-v0": process.TANKS,
    "itpo/Motor-v0": drives.MOTOR,
    "itpo/Pendulum-v0": robots.PENDULUM,
    "itpo/Reacher-v0": robots.REACHER,
    "itpo/Beam-v0": robots.BEAM,
    "itpo/Column-v0": process.COLUMN,
    "itpo/Exchanger-v0": process.EXCHANGER,
    "itpo/Neutraliser-v0": process.NEUTRALISER,
    "itpo/Cone-v0": process.CONE,
    "itpo/Elastic-v0": drives.ELASTIC,
    "itpo/Servo-v0": drives.SERVO,
    "itpo/Crane-v0": robots.CRANE,
    "itpo/Quadrotor-v0": robots.QUADROTOR,
    "itpo/Lane-v0": robots.LANE,
}
# These only report on a frozen design. A plant that has shaped one moves to the table above.
REPORT = {
    "itpo/Boiler-v0": process.BOILER,
    "itpo/Vusse-v0": process.VUSSE,
    "itpo/Room-v0": process.ROOM,
    "itpo/Mixer-v0": process.MIXER,
    "itpo/Sheet-v0": process.SHEET,
    "itpo/Fermenter-v0": process.FERMENTER,
    "itpo/Currents-v0": drives.CURRENTS,
    "itpo/Converter-v0": drives.CONVERTER,
    "itpo/Magnet-v0": drives.MAGNET,
    "itpo/Turbine-v0": drives.TURBINE,
    "itpo/Winder-v0": drives.WINDER,
    "itpo/Pole-v0": robots.POLE,
    "itpo/Ship-v0": robots.SHIP,
    "itpo/Rover-v0": robots.ROVER,
    "itpo/Truck-v0": robots.TRUCK,
    "itpo/Diver-v0": robots.DIVER,
}
PLANTS = DEVELOPMENT | REPORT
