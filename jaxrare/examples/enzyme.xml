<?xml version="1.0" encoding="UTF-8"?>
<!-- Five molecules of an enzyme clear a toxin that leaks into a cell. Time is in minutes. -->
<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
  <model id="clearance" substanceUnits="item" extentUnits="item">
    <listOfCompartments>
      <compartment id="cell" size="1" spatialDimensions="3" constant="true"/>
    </listOfCompartments>
    <listOfSpecies>
      <species id="Toxin" compartment="cell" initialAmount="0"
               hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="Enzyme" compartment="cell" initialAmount="5"
               hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
      <species id="Complex" compartment="cell" initialAmount="0"
               hasOnlySubstanceUnits="true" boundaryCondition="false" constant="false"/>
    </listOfSpecies>
    <listOfParameters>
      <parameter id="leak" value="2" constant="true"/>
      <parameter id="bind" value="0.5" constant="true"/>
      <parameter id="release" value="0.2" constant="true"/>
      <parameter id="turnover" value="1" constant="true"/>
    </listOfParameters>
    <listOfReactions>
      <reaction id="Inflow" reversible="false">
        <listOfProducts>
          <speciesReference species="Toxin" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <ci>leak</ci>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="Binding" reversible="true">
        <listOfReactants>
          <speciesReference species="Toxin" stoichiometry="1" constant="true"/>
          <speciesReference species="Enzyme" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Complex" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><minus/>
              <apply><times/><ci>bind</ci><ci>Toxin</ci><ci>Enzyme</ci></apply>
              <apply><times/><ci>release</ci><ci>Complex</ci></apply>
            </apply>
          </math>
        </kineticLaw>
      </reaction>
      <reaction id="Breakdown" reversible="false">
        <listOfReactants>
          <speciesReference species="Complex" stoichiometry="1" constant="true"/>
        </listOfReactants>
        <listOfProducts>
          <speciesReference species="Enzyme" stoichiometry="1" constant="true"/>
        </listOfProducts>
        <kineticLaw>
          <math xmlns="http://www.w3.org/1998/Math/MathML">
            <apply><times/><ci>turnover</ci><ci>Complex</ci></apply>
          </math>
        </kineticLaw>
      </reaction>
    </listOfReactions>
  </model>
</sbml>
