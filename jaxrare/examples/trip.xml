<?xml version="1.0"?>
<!-- An overpressure trip: two transmitters of three, one logic unit, and two valves in series.
     Rates are per hour. Hidden failures stay until a proof test finds them. -->
<opsa-mef>
  <define-fault-tree name="Trip">
    <define-gate name="NoTrip">
      <or><gate name="NoSignal"/><basic-event name="Logic"/><gate name="NoClosure"/></or>
    </define-gate>
    <define-gate name="NoSignal">
      <atleast min="2">
        <basic-event name="PT1"/><basic-event name="PT2"/><basic-event name="PT3"/>
      </atleast>
    </define-gate>
    <define-gate name="NoClosure">
      <and><gate name="FirstOpen"/><gate name="SecondOpen"/></and>
    </define-gate>
    <define-gate name="FirstOpen">
      <or><basic-event name="ValveA"/><basic-event name="SolenoidA"/></or>
    </define-gate>
    <define-gate name="SecondOpen">
      <or>
        <basic-event name="ValveB"/><basic-event name="SolenoidB"/><basic-event name="BypassOpen"/>
        <house-event name="Overhaul"/>
      </or>
    </define-gate>
    <define-house-event name="Overhaul"><constant value="false"/></define-house-event>
    <define-basic-event name="Logic">
      <label>The logic unit has failed, and is being repaired</label>
      <GLM><float value="0"/><float value="2e-6"/><float value="0.125"/><system-mission-time/></GLM>
    </define-basic-event>
    <define-basic-event name="BypassOpen">
      <label>The second valve's bypass was left open</label>
      <beta-deviate><float value="1"/><float value="499"/></beta-deviate>
    </define-basic-event>
    <define-basic-event name="SolenoidA"><parameter name="SolenoidDown"/></define-basic-event>
    <define-basic-event name="SolenoidB"><parameter name="SolenoidDown"/></define-basic-event>
  </define-fault-tree>
  <define-CCF-group name="Transmitters" model="beta-factor">
    <members><basic-event name="PT1"/><basic-event name="PT2"/><basic-event name="PT3"/></members>
    <distribution>
      <periodic-test>
        <parameter name="TransmitterRate"/><float value="4380"/><float value="0"/>
        <system-mission-time/>
      </periodic-test>
    </distribution>
    <factor level="3"><float value="0.05"/></factor>
  </define-CCF-group>
  <define-CCF-group name="Valves" model="beta-factor">
    <members><basic-event name="ValveA"/><basic-event name="ValveB"/></members>
    <distribution>
      <periodic-test>
        <parameter name="ValveRate"/><parameter name="StrokeInterval"/><float value="0"/>
        <system-mission-time/>
      </periodic-test>
    </distribution>
    <factor level="2"><uniform-deviate><float value="0.05"/><float value="0.15"/></uniform-deviate></factor>
  </define-CCF-group>
  <model-data>
    <define-parameter name="StrokeInterval" unit="hours"><float value="2190"/></define-parameter>
    <define-parameter name="TransmitterRate" unit="hours-1">
      <lognormal-deviate><float value="6e-7"/><float value="3"/><float value="0.95"/></lognormal-deviate>
    </define-parameter>
    <define-parameter name="ValveRate" unit="hours-1">
      <lognormal-deviate><float value="2e-6"/><float value="5"/><float value="0.95"/></lognormal-deviate>
    </define-parameter>
    <define-parameter name="SolenoidRate" unit="hours-1"><float value="9e-7"/></define-parameter>
    <define-parameter name="SolenoidDown">
      <periodic-test>
        <parameter name="SolenoidRate"/><parameter name="StrokeInterval"/><float value="0"/>
        <system-mission-time/>
      </periodic-test>
    </define-parameter>
  </model-data>
</opsa-mef>
