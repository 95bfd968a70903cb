<?xml version="1.0" encoding="UTF-8"?>
<cache>
	<!-- A product's page, by its id. The visitor's name in it is a fragment, which stays live. -->
	<cache-entry>
		<class>servlet</class>
		<name>/product</name>
		<cache-id>
			<component id="id" type="parameter">
				<value><range low="1" high="999999"/></value>
			</component>
			<timeout>3600</timeout>
		</cache-id>
		<dependency-id>product
			<component id="id" type="parameter"/>
		</dependency-id>
	</cache-entry>

	<!-- A new price invalidates that page when its transaction commits. -->
	<cache-entry>
		<class>command</class>
		<name>shop.SetPrice</name>
		<invalidation>product
			<component id="getProductId" type="method"/>
		</invalidation>
	</cache-entry>
</cache>
